from pathlib import Path

from whinter_cli.commands import console
from whinter_cli.settings.tools import SimulationOptions


def simulate(
    *,
    options: SimulationOptions,
    out: str,
    heldout_out: str | None = None,
    pheno_out: Path | None = None,
    force: bool = False,
) -> None:
    """Write a simulated cohort with planted SNPs and pairs."""
    from whinter_cli.pipeline.simulate import simulate

    with console.reporting() as progress:
        simulate(options, out, heldout_out, pheno_out, force, progress)
