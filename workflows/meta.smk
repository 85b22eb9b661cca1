"""The two rounds of a meta-analysis, for the cohorts of config.yaml."""

COHORTS = {str(name): own for name, own in (config["cohorts"] or {}).items()}
ROUND = config["out"] + "/{trait}/meta/round{round}"


def cohort_tables(wildcards):
    own = COHORTS[wildcards.cohort]
    return {name: own.get(name, config[name]) for name in ("pheno", "covar") if own.get(name, config[name])}


def wanted_pairs(wildcards):
    first = ROUND.format(trait=wildcards.trait, round=1)
    return [f"{first}/combined/wanted.tsv"] if wildcards.round == "2" else []


def cohort_files(wildcards):
    files = [*files_of(COHORTS[wildcards.cohort]["bed"]), *cohort_tables(wildcards).values()]
    return files + wanted_pairs(wildcards)


def cohort_options(wildcards):
    genotypes = COHORTS[wildcards.cohort]["bed"]
    words = [option_for(genotypes), genotypes, "--pheno-name", wildcards.trait]
    words += [word for name, path in cohort_tables(wildcards).items() for word in (f"--{name}", path)]
    words += [word for path in wanted_pairs(wildcards) for word in ("--pairs", path)]
    # With --top, a staged screen keeps the weaker pairs too. epistasis_options may give another.
    words += [] if wanted_pairs(wildcards) else ["--top", "1000"]
    return shlex.join([*words, "--encoding", config["encoding"] or "any"])


wildcard_constraints:
    round="[12]",
    cohort="[^/]+",


rule cohort_search:
    input:
        cohort_files,
    output:
        ROUND + "/cohorts/{cohort}.tsv",
    log:
        ROUND + "/cohorts/{cohort}.log",
    params:
        folder=ROUND + "/cohorts/{cohort}",
        cohort=cohort_options,
        options=config["epistasis_options"],
    threads: config["threads"]
    shell:
        "whinter epistasis {params.cohort} {params.options} --threads {threads}"
        " --out {params.folder:q} --force > {output:q} 2>> {log:q}"


rule meta:
    input:
        expand(ROUND + "/cohorts/{cohort}.tsv", cohort=COHORTS, allow_missing=True),
    output:
        significant=ROUND + "/significant.tsv",
        wanted=ROUND + "/combined/wanted.tsv",
    log:
        ROUND + "/meta.log",
    params:
        results=lambda _, input: shlex.join(own.removesuffix(".tsv") for own in input),
        folder=ROUND + "/combined",
    shell:
        "whinter meta {params.results} --out {params.folder:q} --force"
        " > {output.significant:q} 2> {log:q}"


rule meta_report:
    input:
        expand(rules.meta.output.significant, round=2, allow_missing=True),
    output:
        config["out"] + "/{trait}/meta.html",
    log:
        config["out"] + "/{trait}/meta/report.log",
    params:
        folder=lambda _, input: str(Path(input[0]).with_name("combined")),
    shell:
        "whinter report --model {params.folder:q} --out {output:q} 2> {log:q}"
