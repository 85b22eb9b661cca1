"""Help for the options in `settings.analysis`."""

HELP: dict[str, tuple[str | None, str]] = {
    "n_lambda": (None, "Steps after lambda_max."),
    "lambda_min_ratio": (None, "The last lambda over lambda_max."),
    "max_terms": (None, "End at the first step with this many terms."),
    "max_order": (None, "2 for SNPs and pairs, 1 for SNPs alone."),
    "tol": (None, "Largest relative duality gap."),
    "bound": (None, "The branch bound. It changes only the speed."),
    "cv": (None, "Folds for choosing the step. With 0, the last step is selected."),
    "select": (None, "The best step, or the smallest model within one standard error of it."),
    "seed": (None, "Seed for the random draws."),
    "format": (None, "Format of the tables."),
    "force": (None, "Replace an earlier result."),
    "threads": (None, "By default, the CPUs that this job was given."),
    "scheduler": ("ADDRESS_OR_FILE", "Scan on this Dask cluster."),
    "scheduler_timeout": ("SECONDS", "How long to wait for the scheduler or for a worker."),
}
