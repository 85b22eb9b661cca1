"""Help for the options in `settings.data`."""

from whinter_cli.settings.data import FORMATS

HELP: dict[str, str | tuple[str, str]] = {
    **{name: (each.metavar, each.help) for name, each in FORMATS.items()},
    "data": ("DIR", "What preprocess wrote, in place of the genotypes."),
    "sample": (
        "FILE",
        "Oxford sample file for --bgen. By default, its own IDs, else the .sample beside it.",
    ),
    "map": ("FILE", "The SNP, chromosome and position of each SNP of --matrix."),
    "samples_in": "Which way --matrix lies, if its names do not show that.",
    "counts": ("LOW:HIGH", "The values of the two homozygotes in --matrix, such as 0:2 or -1:1."),
    "codes": ("A,H,B", "The words for the three genotypes in --matrix or --cross."),
    "id_col": ("COLUMN", "The column of sample IDs in your tables, or FID,IID for two."),
    "allele": "Count each SNP's minor allele, or the one that the file counts.",
    "records": (
        "COLUMNS",
        "Columns of --pheno that tell a sample's rows apart, such as site,year.",
    ),
    "weights": ("COLUMN", "The column of --pheno with each row's relative precision."),
    "event": ("COLUMN", "The trait is a time, and this column is 1 if it ended in the event."),
    "censored": ("COLUMN", "In place of --event, a column that is 1 if the time was censored."),
    "entry": ("COLUMN", "With --event, the time at which each sample came under observation."),
    "strata": ("COLUMNS", "With --event, labels that each have their own baseline hazard."),
    "hard_call_threshold": (
        "T",
        "A dosage farther than T from a whole number is missing. plink2's rule is 0.1.",
    ),
    "min_info": (
        "R",
        "Leave out imputed SNPs whose R2 is lower. By default 0.3, except in predict.",
    ),
    "mind": "Leave out samples that miss more than this share of calls.",
    "sex_covar": "Add sex as a covariate when X or Y SNPs are kept.",
    "chr_set": ("N", "The species has N autosomes."),
    "pheno": ("FILE", "Table of traits, or - for standard input."),
    "pheno_name": ("COLUMN", "The trait's column in --pheno. For several, give A,B,C."),
    "all_traits": "Analyse every column of --pheno that could be a trait and is no covariate.",
    "family": (
        "NAME",
        "gaussian or binomial, or TRAIT=NAME for some traits. By default, the trait's values"
        " decide. For a time to an event, pass --event.",
    ),
    "covar": ("FILE", "Table of unpenalised covariates."),
    "covar_name": ("COLUMNS", "Columns of --covar to use, separated by commas. By default, all."),
    "categorical": ("COLUMNS", "Covariates to read as labels even where they look numeric."),
    "missing_code": (
        "TEXT",
        "Codes for a missing value, as in -1,-3, in place of -9. NA for none.",
    ),
    "keep": ("FILE", "Use only the samples listed."),
    "remove": ("FILE", "Leave out the samples listed."),
    "split_col": ("COLUMN", "A train/val column of --pheno or --covar, in place of --cv."),
    "cv_group": (
        "COLUMN",
        "Keep samples with the same value in one fold. FID keeps each pedigree together.",
    ),
    "maf": "Smallest minor allele frequency.",
    "geno": "Largest share of missing calls.",
    "min_carrier_freq": "Smallest share of samples with a nonzero feature.",
    "extract": ("FILE", "Use only the SNP IDs listed."),
    "exclude": ("FILE", "Leave out the SNP IDs listed."),
    "chr": ("LIST", "Use only these chromosomes, as in 1-4,22,X."),
    "encoding": "How minor allele counts become features. With any, every pattern counts.",
    "pcs": "Principal components to adjust for. Left out, the tests choose among ten.",
    "PredictOptions.pheno_name": (
        "COLUMN",
        "The column of --pheno to measure the accuracy against.",
    ),
    "model": ("DIR", "The folder that fit wrote."),
    "match_report": ("FILE", "Write how each model SNP matched."),
    "step": ("N|all", "The step to use. By default, the selected one."),
    "allow_missing": "Replace a missing model SNP by an alias or its training fill value.",
    "score_only": "Give the SNP score alone, which needs no covariates or PCs.",
    "projection": "Correct projected PCs for shrinkage, or not, as for training samples.",
}
