#!/usr/bin/env python3
"""Run one whinter fit with its scan spread over Slurm jobs, through dask-jobqueue.

    fit_on_slurm.py --jobs 8 --cores 32 --interface ib0 -- --bed cohort --pheno traits.tsv

Run it inside a job of its own. The cluster's traffic is encrypted and authenticated with
certificates made for this run, which workers read from --work on a shared file system.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from dask_jobqueue import SLURMCluster
from distributed.security import Security


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--jobs", type=int, required=True, help="worker jobs to submit")
    parser.add_argument("--cores", type=int, required=True, help="cores in each job")
    parser.add_argument("--interface", required=True, help="the nodes' network, such as ib0")
    parser.add_argument("--memory", default="4GB", help="memory of each job")
    parser.add_argument("--walltime", default="04:00:00", help="time limit of each job")
    parser.add_argument("--partition")
    parser.add_argument("--account")
    parser.add_argument("--wait", default="3600", help="seconds to wait for a queued worker")
    parser.add_argument("--work", type=Path, default=Path("dask_logs"), help="a shared folder")
    parser.add_argument("fit", nargs="+", help="after --, the options of whinter fit")
    return parser.parse_args()


def use_temporary_certificates(folder: Path) -> tuple[Security, dict[str, str]]:
    """The cluster's TLS settings, and the variables that give whinter the same ones."""
    made = Security.temporary()
    certificate, key = folder / "certificate.pem", folder / "key.pem"
    certificate.write_text(made.tls_client_cert)
    key.write_text(made.tls_client_key)
    files = {"cert": str(certificate), "key": str(key)}
    roles = {
        f"tls_{role}_{part}": path
        for role in ("client", "scheduler", "worker")
        for part, path in files.items()
    }
    variables = {
        f"DASK_DISTRIBUTED__COMM__TLS__CLIENT__{part.upper()}": path for part, path in files.items()
    }
    variables["DASK_DISTRIBUTED__COMM__TLS__CA_FILE"] = str(certificate)
    return Security(tls_ca_file=str(certificate), require_encryption=True, **roles), variables


def main() -> int:
    options = parse_arguments()
    options.work.mkdir(parents=True, exist_ok=True)
    # The folder is readable by its owner alone.
    with tempfile.TemporaryDirectory(dir=options.work.absolute()) as secrets:
        security, variables = use_temporary_certificates(Path(secrets))
        with SLURMCluster(
            cores=options.cores,
            # The kernel releases the GIL, so a job's threads share one copy of the genotypes.
            processes=1,
            memory=options.memory,
            walltime=options.walltime,
            queue=options.partition,
            account=options.account,
            interface=options.interface,
            protocol="tls://",
            security=security,
            log_directory=str(options.work),
            worker_extra_args=["--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
            scheduler_options={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster:
            cluster.scale(jobs=options.jobs)
            remote = ["--scheduler", cluster.scheduler_address, "--scheduler-timeout", options.wait]
            command = [sys.executable, "-m", "whinter_cli", "fit", *options.fit, *remote]
            return subprocess.run(command, env=os.environ | variables).returncode


if __name__ == "__main__":
    sys.exit(main())
