"""Help for the options in `settings.analysis`."""

HELP: dict[str, str | tuple[str, str]] = {
    "n_lambda": "Steps after lambda_max.",
    "lambda_min_ratio": "The last lambda over lambda_max.",
    "max_terms": "End at the first step with this many terms. Unless it is given, --tune has no"
    " limit.",
    "max_order": "2 for SNPs and pairs, 1 for SNPs alone.",
    "tol": "Largest relative duality gap.",
    "bound": "The branch bound. It changes only the speed.",
    "pair_penalty": ("G", "A pair's penalty over a single SNP's. With inf, there are no pairs."),
    "mixed": "A polygenic random effect. By default the tests have one, and the lasso none.",
    "kernel": "A mixed model that also covers many small interactions. It holds the training"
    " genotypes.",
    "tune": "Let validation choose the PCs, the mixed model, the pair penalty and the size.",
    "joint": "Fit the traits together, so that each borrows from those it is correlated with. It"
    " implies --tune.",
    "joint_by": ("COLUMN", "The same for the labels of this column of --records, such as sites."),
    "reliability": "Store what predict needs to give each sample's reliability.",
    "evidence": "Test the selected pairs.",
    "alpha": "The family-wise error rate over all pairs searched.",
    "fdr": ("Q", "Control the false discovery rate at Q, in place of --alpha."),
    "min_group": "Fewest samples in each of a testable pair's four carrier groups.",
    "linked_kb": ("KB", "SNPs nearer than this are linked. By default, as far as LD reaches."),
    "rank_normal": "Replace a quantitative trait by its normal scores.",
    "condition": ("SNPS", "SNPs that always count as loci: IDs with commas, or a file."),
    "fill": "What a missing call becomes in the loci. By default, neighbours.",
    "genes": (
        "FILE",
        "Name each SNP's gene, from a GFF3, GTF or BED file or PLINK's list of ranges.",
    ),
    "top": "Rows of the pairs table, unless more are significant.",
    "screen": (
        "staged looks first at the samples with the largest residuals, and loses at most 1 in 100"
        " borderline pairs. full looks at all. The default is staged where that saves time."
    ),
    "set": (
        "FILE",
        "Search only pairs with a SNP in this list of IDs, genes or chr:start-end. For a few, give"
        " the names themselves.",
    ),
    "set2": ("FILE", "With --set, search only pairs with a SNP from each list."),
    "pairs": ("FILE", "Test only another cohort's significant pairs, or a list of pairs."),
    "exposure": ("COLUMNS", "Columns of --covar or of --records, separated by commas."),
    "polygenic": "Test each SNP against the trait's own polygenic score.",
    "ExposureOptions.mixed": "A polygenic random effect.",
    "cv": "Folds for choosing the step. With 0, the last step is selected.",
    "select": "The best step, or the smallest model within one standard error of it.",
    "seed": "Seed for the random draws.",
    "out": ("DIR", "Folder for the tables."),
    "format": "Format of the tables.",
    "force": "Replace an earlier result.",
    "threads": "By default, the CPUs that this job was given.",
    "scheduler": ("ADDRESS_OR_FILE", "Scan on this Dask cluster."),
    "scheduler_timeout": ("SECONDS", "How long to wait for the scheduler or for a worker."),
}
