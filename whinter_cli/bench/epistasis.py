"""Times all of `whinter epistasis` beside plink 1.9's tests, each on a slice of the cohort."""

import json
import logging
import shutil
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from whinter_cli.bench.process import WHINTER, Finished, run_limited
from whinter_cli.errors import InputError, WhinterError
from whinter_cli.genetics.cohort import Samples
from whinter_cli.io.files import whole_files
from whinter_cli.io.genotypes.plink_writer import FilesetWriter
from whinter_cli.io.results.columns import Columns
from whinter_cli.io.results.dataset_folder import Dataset
from whinter_cli.io.results.manifest import SEARCH
from whinter_cli.runtime.progress import duration
from whinter_cli.study.assembly import Study

log = logging.getLogger(__name__)

#: plink's options, and the samples x pairs in its slice, which take it some tens of seconds at
#: most.
PEERS = {"plink": (["--epistasis"], 1e10), "boost": (["--fast-epistasis", "boost"], 6e11)}
#: Its regression is so much slower for cases and controls.
LOGISTIC_COST = 10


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
    runs: dict[str, tuple[int, Finished]] = {}
    with tempfile.TemporaryDirectory(prefix="whinter-bench-") as folder:
        scratch = Path(folder)
        common = ["--threads", str(threads), "--out", f"{folder}/out"]

        def timed(method: str, command: list[str]) -> Finished:
            if not (finished := run_limited([*command, *common], scratch, limit)):
                raise WhinterError(f"{name}: {method} took over {limit:g} s. Raise --time-limit.")
            log.info("%s, %s: %s", name, method, duration(finished.seconds))
            return finished

        # boost takes only cases and controls, and tests the whole table as `any` does.
        has_cases = study.family == "binomial"
        whinter = [*WHINTER, "epistasis", "--force", *arguments]
        for method, flags in {"whinter": [], "whinter-any": ["--encoding", "any"]}.items():
            if has_cases or not flags:
                finished = timed(method, whinter + flags)
                about = json.loads((scratch / "out" / SEARCH.manifest_name).read_bytes())
                runs[method] = about["pairs_searched"], finished
        plink = [find_plink(), "--bfile", f"{folder}/slice", "--pheno", f"{folder}/trait"]
        for method in PEERS if has_cases else ["plink"]:
            test, work = PEERS[method]
            work /= LOGISTIC_COST if has_cases and method == "plink" else 1
            count = min(int(np.sqrt(2 * work / len(study.y))), len(dataset.snps))
            _write_slice(scratch, study, dataset, count)
            finished = timed(method, [*plink, "--allow-no-sex", *test])
            runs[method] = count * (count - 1) // 2, finished
    rates = {method: pairs / each.seconds for method, (pairs, each) in runs.items()}
    return {
        "workload": [name] * len(runs),
        "method": list(runs),
        "pairs_scored": [pairs for pairs, _ in runs.values()],
        "seconds": [each.seconds for _, each in runs.values()],
        "peak_mb": [each.peak_bytes and each.peak_bytes / 1e6 for _, each in runs.values()],
        "pairs_a_second": list(rates.values()),
        **{
            f"times_{peer}": [rate / rates.get(peer, np.nan) for rate in rates.values()]
            for peer in PEERS
        },
    }


def _write_slice(scratch: Path, study: Study, dataset: Dataset, count: int) -> None:
    """The first SNPs, with names and a chromosome that plink cannot object to."""
    names = np.array([f"n{number}" for number in range(max(len(study.y), count))], object)
    ids = names[: len(study.y)]
    variants = dataset.snps.variants[:count]
    positions = np.arange(count) + 1
    variants = replace(variants, chrom=np.full(count, "1"), snp=names[:count], pos=positions)
    with whole_files(*(scratch / f"slice.{part}" for part in ("bed", "bim", "fam"))) as handles:
        FilesetWriter(handles, Samples(ids, ids)).write(variants, dataset.genotypes[:count].calls())
    y = (study.y + (study.family == "binomial")).tolist()
    (scratch / "trait").write_text("".join(f"{i} {i} {v!r}\n" for i, v in zip(ids, y, strict=True)))
