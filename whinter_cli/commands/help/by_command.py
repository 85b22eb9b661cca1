"""Where a command's help differs from the others': its example, and the options that it shows."""

EXAMPLES = {
    "fit": "whinter fit --bed cohort --pheno traits.tsv --tune --out model",
    "epistasis": "whinter epistasis --bed cohort --pheno traits.tsv --covar ages.tsv\n\n"
    "To replicate: whinter epistasis --bed second --pairs whinter_epistasis/pairs.tsv\n\n"
    "A time to an event: whinter epistasis --bed cohort --pheno onset.tsv --event ill",
    "gxe": "whinter gxe --bed cohort --pheno traits.tsv --covar diet.tsv --exposure fat\n\n"
    "A field trial: whinter gxe --bed lines --pheno plots.tsv --records site --exposure site\n\n"
    "The rest of the genome: whinter gxe --bed cohort --pheno traits.tsv --polygenic",
    "meta": "whinter meta north south east --out round1",
    "predict": "whinter predict --model model --bed newcomers --out scores.tsv",
    "export": "whinter export --model model --out weights.txt.gz",
    "report": "whinter report --model whinter_epistasis",
    "preprocess": "whinter preprocess --vcf 'chr*.vcf.gz' --pheno traits.tsv --out prepared",
    "simulate": "whinter simulate --samples 1000 --snps 5000 --out simulated",
    "bench": "whinter bench --workload quick",
}
_VALIDATION = ("split_col", "cv_group")
UNUSED = {
    "fit": ("event", "censored", "entry", "strata"),
    "epistasis": _VALIDATION,
    "gxe": (*_VALIDATION, "scheduler", "scheduler_timeout", "min_carrier_freq", "encoding"),
}
_CHOSEN_PCS = (
    "Principal components to adjust for. By default, those of the first ten that follow ancestry."
)
HELP: dict[str, str | tuple[str, str]] = {
    "epistasis.pcs": _CHOSEN_PCS,
    "gxe.pcs": _CHOSEN_PCS,
    "fit.pcs": "Principal components to adjust for. Unless this is given, --tune may drop them.",
    "fit.fill": "What a missing call becomes. By default commonest, or neighbours with --tune.",
    "epistasis.mixed": "A polygenic random effect for relatives. It is on by default.",
    "gxe.alpha": "The family-wise error rate over all SNPs and exposures.",
    "gxe.min_group": "Fewest carriers, and others, in each of two groups of the exposure.",
    "gxe.linked_kb": ("KB", "How far the proxies of a very strong finding may lie."),
    "preprocess.pheno_name": ("COLUMN", "The column of --pheno whose samples are to be prepared."),
    "preprocess.pcs": "Principal components to compute.",
    "fit.out": ("DIR", "Folder for the model."),
    "predict.records": ("COLUMNS", "The columns of --pheno that tell a sample's plots apart."),
    "predict.out": ("FILE", "A .tsv or .parquet file, in place of standard output."),
    "export.build": ("NAME", "The genome build of the SNPs' positions, such as GRCh38."),
    "export.out": ("FILE", "The scoring file, which may end in .gz."),
    "preprocess.out": ("DIR", "Folder for the dataset."),
    "simulate.out": ("PREFIX", "Names the fileset and PREFIX.truth.tsv."),
    "bench.out": ("DIR", "Folder for the tables and figures."),
    "report.out": ("FILE.html", "By default, report.html in the model's folder."),
    "report.model": ("DIR", "The folder that fit, epistasis, gxe or meta wrote."),
    "report.svg": ("DIR", "Also save each figure there as SVG."),
}
#: The help of these says what the default is.
OWN_DEFAULTS = {"epistasis.pcs", "gxe.pcs"}
