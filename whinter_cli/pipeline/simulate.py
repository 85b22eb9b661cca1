"""`whinter simulate`: streams a simulated cohort to PLINK files."""

import logging
from itertools import pairwise
from pathlib import Path

import numpy as np

from whinter_cli.errors import InputError
from whinter_cli.genetics.cohort import Samples, Variants
from whinter_cli.genetics.simulation import Planted, Simulation
from whinter_cli.io.files import check_destination, whole_files
from whinter_cli.io.genotypes.plink_writer import FilesetWriter
from whinter_cli.io.results.columns import Columns
from whinter_cli.io.results.output_tables import write_table
from whinter_cli.runtime.progress import Progress, counted, silent
from whinter_cli.runtime.workers import spans
from whinter_cli.settings.tools import SimulationOptions

log = logging.getLogger(__name__)

CASE_SHARE = 0.4
GENE_SNPS = 20


def simulate(
    options: SimulationOptions,
    out: str,
    heldout_out: str | None = None,
    pheno_out: Path | None = None,
    force: bool = False,
    progress: Progress = silent,
) -> None:
    simulation = Simulation(options)
    cohorts = [(out, slice(0, options.samples))]
    if options.cohorts > 1:
        edges = np.arange(options.cohorts + 1) * options.samples // options.cohorts
        bounds = pairwise(edges.tolist())
        cohorts = [(f"{out}{at}", slice(*span)) for at, span in enumerate(bounds, 1)]
    if options.heldout:
        cohorts.append((heldout_out or f"{out}.heldout", slice(options.samples, None)))
    paths = [Path(f"{prefix}.{part}") for prefix, _ in cohorts for part in ("bed", "bim", "fam")]
    extras = {"records.tsv": options.environments, "genes.txt": options.gene_list}
    paths += [Path(f"{out}.{name}") for name, is_wanted in extras.items() if is_wanted]
    paths += [pheno_out or Path(f"{out}.pheno.tsv"), Path(f"{out}.truth.tsv")]
    if len({path.resolve() for path in paths}) < len(paths):
        raise InputError(
            "--out, --heldout-out and --pheno-out name the same file. Give each its own name."
        )
    for path in paths:
        check_destination(path, force)
    names = np.array([f"S{number:04d}" for number in range(1, simulation.size + 1)], object)
    samples = Samples(names, names)
    written = 0
    with whole_files(*paths) as (*handles, pheno, truth):
        writers = [
            (FilesetWriter(handles[3 * at : 3 * at + 3], samples[members]), members)
            for at, (_, members) in enumerate(cohorts)
        ]
        for variants, calls in simulation.chunks():
            for writer, content in writers:
                writer.write(variants, calls[:, content])
            if options.gene_list:
                handles[-1].write(_genes(variants, written))
            written += len(variants)
            progress("Simulating", written / options.snps)
        y, planted = simulation.trait()
        status = (y > np.quantile(y, 1 - CASE_SHARE)).astype(np.int64)
        population = [f"pop{number + 1}" for number in simulation.population]
        traits: Columns = {"trait": y.round(6), "status": status, "population": population}
        events = simulation.event_times(y, options.events) if options.events else {}
        write_table(pheno, {"FID": names, "IID": names, **traits, **events})
        if options.environments:
            owners, records = simulation.records(y, planted)
            write_table(handles[3 * len(cohorts)], {"IID": names[owners], **records})
        write_table(truth, _truth_table(planted, with_codings=options.pattern is not None))
    sizes = f"{counted(simulation.size, 'sample')} and {counted(options.snps, 'SNP')}"
    log.info("Simulated %s: wrote %s", sizes, ", ".join(map(str, paths)))


def _genes(variants: Variants, first: int) -> bytes:
    """PLINK's list of ranges, with one gene over each run of GENE_SNPS."""
    runs = (variants[span] for span in spans(len(variants), GENE_SNPS))
    return "".join(
        f"{run.chrom[0]} {run.pos[0]} {run.pos[-1]} SIM{first + GENE_SNPS * at + 1}\n"
        for at, run in enumerate(runs)
    ).encode()


def _truth_table(planted: list[tuple[list[Planted], float]], with_codings: bool) -> Columns:
    columns: Columns = {"coefficient": [round(weight, 6) for _, weight in planted]}
    for side in (0, 1):
        snps = [term[side] if side < len(term) else None for term, _ in planted]
        columns[f"index{side + 1}"] = [snp and snp.index for snp in snps]
        for field in ("snp", "chrom", "pos", "allele"):
            columns[f"{field}{side + 1}"] = [snp and getattr(snp.variant, field)[0] for snp in snps]
        if with_codings:
            columns[f"coding{side + 1}"] = [snp and snp.coding for snp in snps]
    return columns
