"""Times all of `whinter epistasis` beside plink 1.9's --epistasis on a slice of the cohort."""

import json
import logging
import shutil
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from whinter_cli.bench.process import run_limited
from whinter_cli.errors import InputError, WhinterError
from whinter_cli.genetics.cohort import Samples
from whinter_cli.io.files import whole_files
from whinter_cli.io.genotypes.plink_writer import FilesetWriter
from whinter_cli.io.results.dataset_folder import Dataset
from whinter_cli.io.results.output_tables import Columns
from whinter_cli.io.results.result_folder import SEARCH
from whinter_cli.runtime.progress import duration
from whinter_cli.study.assembly import Study

log = logging.getLogger(__name__)

#: Samples x pairs in plink's slice, which takes it some seconds.
SLICE_WORK = 1e10


def find_plink() -> str:
    if program := shutil.which("plink1.9") or shutil.which("plink"):
        return program
    raise InputError(
        "--methods epistasis needs plink 1.9. Put it on the PATH, as plink1.9 or plink."
    )


def time_epistasis(
    name: str, arguments: list[str], study: Study, dataset: Dataset, threads: int, limit: float
) -> Columns:
    """`arguments` give whinter the same study. It has its defaults, and plink no covariates."""
    count = min(int(np.sqrt(2 * SLICE_WORK / len(study.y))), len(dataset.snps))
    with tempfile.TemporaryDirectory(prefix="whinter-bench-") as folder:
        scratch, common = Path(folder), ["--threads", str(threads), "--out", f"{folder}/out"]
        _write_slice(scratch, study, dataset, count)
        plink = [find_plink(), "--bfile", f"{folder}/slice", "--pheno", f"{folder}/trait"]
        commands = {
            "whinter": [sys.executable, "-m", "whinter_cli", "epistasis", *arguments, *common],
            "plink": [*plink, "--allow-no-sex", "--epistasis", *common],
        }
        runs = []
        for method, command in commands.items():
            if not (finished := run_limited(command, scratch, limit)):
                raise WhinterError(f"{name}: {method} took over {limit:g} s. Raise --time-limit.")
            log.info("%s, %s: %s", name, method, duration(finished.seconds))
            runs.append(finished)
        searched = json.loads((scratch / "out" / SEARCH.manifest_name).read_bytes())[
            "pairs_searched"
        ]
    pairs = np.array([searched, count * (count - 1) // 2])
    rates = pairs / [each.seconds for each in runs]
    return {
        "workload": [name] * len(runs),
        "method": list(commands),
        "pairs_scored": pairs,
        "seconds": [each.seconds for each in runs],
        "peak_mb": [each.peak_bytes and each.peak_bytes / 1e6 for each in runs],
        "pairs_a_second": rates,
        "times_plink": rates / rates[-1],
    }


def _write_slice(scratch: Path, study: Study, dataset: Dataset, count: int) -> None:
    """The first SNPs, with names and a chromosome that plink cannot object to."""
    names = np.array([f"n{number}" for number in range(max(len(study.y), count))], object)
    ids, variants = names[: len(study.y)], dataset.snps.variants[:count]
    variants = replace(
        variants, chrom=np.full(count, "1"), snp=names[:count], pos=np.arange(count) + 1
    )
    with whole_files(*(scratch / f"slice.{part}" for part in ("bed", "bim", "fam"))) as handles:
        FilesetWriter(handles, Samples(ids, ids)).write(variants, dataset.genotypes[:count].calls())
    y = (study.y + (study.family == "binomial")).tolist()
    (scratch / "trait").write_text("".join(f"{i} {i} {v!r}\n" for i, v in zip(ids, y, strict=True)))
