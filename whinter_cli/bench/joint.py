"""Times `whinter fit --joint-by` on a simulated trial in which most plots were never sown."""

import tempfile
from pathlib import Path

import numpy as np

from whinter_cli.bench.process import WHINTER, run_limited
from whinter_cli.errors import WhinterError
from whinter_cli.genetics.cohort import Samples
from whinter_cli.genetics.standardised import Standardised
from whinter_cli.io.results.columns import Columns
from whinter_cli.io.results.output_tables import save_table
from whinter_cli.io.results.result import ResultFolder
from whinter_cli.settings.tools import BenchOptions
from whinter_cli.tuning.metrics import pearson

ENVIRONMENTS = 50
SOWN = 0.2
#: The environments share so many polygenic factors, and each has one of its own.
FACTORS = 3


def time_joint(
    name: str, arguments: list[str], samples: Samples, counts: Standardised, options: BenchOptions
) -> Columns:
    """`arguments` give whinter the genotypes and the threads. Half the variance is noise."""
    random = np.random.default_rng(options.seed)
    factors = counts.combine(random.standard_normal((FACTORS + ENVIRONMENTS, len(counts))))
    loadings = 0.6 * random.standard_normal((ENVIRONMENTS, FACTORS)) + np.eye(FACTORS)[0]
    genetic = np.hstack([loadings, 0.6 * np.eye(ENVIRONMENTS)]) @ factors
    genetic /= genetic.std(axis=1, keepdims=True)
    is_sown = random.random(genetic.shape).argsort(axis=0) < SOWN * ENVIRONMENTS
    sites, lines = np.nonzero(is_sown)
    y = genetic[is_sown] + random.standard_normal(len(lines))
    plots: Columns = {"FID": samples.fid[lines], "IID": samples.iid[lines], "site": sites, "y": y}
    with tempfile.TemporaryDirectory(prefix="whinter-bench-") as folder:
        scratch = Path(folder)
        save_table(scratch / "plots.tsv", plots)
        trial = ["--pheno", f"{folder}/plots.tsv", "--joint-by", "site", "--out", f"{folder}/out"]
        finished = run_limited([*WHINTER, "fit", *arguments, *trial], scratch, options.time_limit)
        if not finished:
            raise WhinterError(f"{name}: took over {options.time_limit:g} s. Raise --time-limit.")
        table = ResultFolder(scratch / "out").arrays("values", ["trait", "value"])
    sites = table["trait"].astype(float).astype(np.int64)[:: len(samples)]
    values = table["value"].reshape(-1, len(samples))
    hidden = zip(values, genetic[sites], ~is_sown[sites], strict=True)
    return {
        "workload": [name],
        "seconds": [finished.seconds],
        "peak_mb": [finished.peak_bytes and finished.peak_bytes / 1e6],
        "accuracy": [np.mean([pearson(true[each], value[each]) for value, true, each in hidden])],
    }
