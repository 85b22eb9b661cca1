"""Help for the options in `settings.tools`."""

HELP: dict[str, tuple[str | None, str]] = {
    "workload": ("LIST", "quick (the default), paper, cohorts, chr22, chr1, genome, or NxP."),
    "methods": ("LIST", "Solvers and scans (the default), epistasis, or calibration[-any]."),
    "peer": ("PATH", "The authors' train_WHInter, already built."),
    "time_limit": ("SECONDS", "For each method on each workload."),
    "repeats": (None, "Runs of each method, for its median. Or null traits of each kind."),
    "samples": (None, "Training samples."),
    "snps": (None, "SNPs, before any filter."),
    "heldout": (None, "Further samples, written as a second fileset."),
    "chromosomes": ("LIST", "Chromosomes to spread the SNPs over."),
    "populations": (None, "Populations, of about equal size."),
    "sibship": ("N", "Make each N samples in a row full sibs."),
    "fst": (None, "How far the populations have drifted apart."),
    "missing_rate": (None, "Share of missing calls."),
    "main_effects": (None, "Planted single SNPs."),
    "SimulationOptions.pairs": (None, "Planted pairs."),
    "pattern": ("LIST", "The pairs' codings in turn, as in recessive-dominant,additive-additive."),
    "heritability": (None, "Share of the trait's variance from the planted terms."),
    "confounding": (None, "Share of the trait's variance from population."),
}
