"""Help for the options in `settings.tools`."""

HELP: dict[str, str | tuple[str, str]] = {
    "workload": ("LIST", "quick (the default), paper, cohorts, chr22, chr1, genome, or NxP."),
    "methods": (
        "LIST",
        "Solvers and scans (the default), epistasis, calibration[-any], staging[-any],"
        " consortium, joint.",
    ),
    "peer": ("PATH", "The authors' train_WHInter, already built."),
    "time_limit": ("SECONDS", "For each method on each workload."),
    "repeats": "Runs of each method, for its median. Or traits of each kind.",
    "samples": "Training samples.",
    "snps": "SNPs, before any filter.",
    "heldout": "Further samples, written as a second fileset.",
    "heldout_out": ("PREFIX", "By default, PREFIX.heldout."),
    "pheno_out": ("FILE", "By default, PREFIX.pheno.tsv."),
    "chromosomes": ("LIST", "Chromosomes to spread the SNPs over."),
    "populations": "Populations, of about equal size.",
    "sibship": ("N", "Make each N samples in a row full sibs."),
    "cohorts": ("N", "Cut the samples into N filesets, for meta."),
    "events": ("SHARE", "Add the columns time and event, with this share of events."),
    "environments": ("N", "Also write a table of records from N environments."),
    "gene_list": "Also write made-up genes, for --genes.",
    "fst": "How far the populations have drifted apart.",
    "missing_rate": "Share of missing calls.",
    "main_effects": "Planted single SNPs.",
    "SimulationOptions.pairs": "Planted pairs.",
    "pattern": ("LIST", "The pairs' codings in turn, as in recessive-dominant,additive-additive."),
    "heritability": "Share of the trait's variance from the planted terms.",
    "confounding": "Share of the trait's variance from population.",
    "standardise": "Combine the trait and numeric exposures in each cohort's standard deviations.",
    "same_units": "The cohorts' units and codings are alike, however different they look.",
}
