"""`whinter preprocess`: prepare a dataset once, for many fits."""

import logging
from pathlib import Path

from whinter_cli.io.results.dataset_folder import DATASET, DATASET_FILES, write_dataset
from whinter_cli.io.results.folder import claim_folder
from whinter_cli.runtime.progress import Progress, timed
from whinter_cli.runtime.workers import Workers
from whinter_cli.settings.data import GenotypeFiles, SampleOptions, VariantOptions
from whinter_cli.study.inputs import open_files
from whinter_cli.study.memory import Needs
from whinter_cli.version import __version__

log = logging.getLogger(__name__)


def preprocess(
    files: GenotypeFiles,
    samples: SampleOptions,
    variants: VariantOptions,
    out: Path,
    force: bool,
    threads: int,
    command: str,
    progress: Progress,
) -> None:
    with claim_folder(out, DATASET, DATASET_FILES, force) as folder, Workers(threads) as workers:
        log.info("whinter %s: %s", __version__, command)
        with timed("Reading the tables"):
            inputs = open_files(files, samples, variants).inputs(needs_trait=False)
        dataset = inputs.dataset(Needs(), workers, progress)
        details = {"command": command, "options": inputs.options(), "inputs": inputs.checksums()}
        sizes = {"samples": len(dataset.rows), "snps": len(dataset.snps)}
        write_dataset(folder, dataset, inputs.recipe(out), details | sizes)
    log.info("Wrote %s", out)
