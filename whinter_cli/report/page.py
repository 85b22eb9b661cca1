"""One HTML page about a fit or a search, which opens with what was found."""

from whinter_cli.io.results.manifest import SEARCH
from whinter_cli.io.results.result import ResultFolder
from whinter_cli.report import figures, findings, html, methods
from whinter_cli.runtime.progress import counted

# fmt: off
TERM_COLUMNS = [
    "trait", "snp1", "chrom1", "pos1", "gene1", "snp2", "chrom2", "pos2", "gene2",
    "pattern", "verdict", "p_adjusted", "p_study", "q",
    "p_scale", "neglog10_p", "coefficient", "effect", "discovery_effect", "variance", "lead",
    "rival", "stands_for",
]
TERM_DETAILS = [
    "se", "p", "tier", "refit", "entry_step", "carriers",
    "mean_neither", "mean_only1", "mean_only2", "mean_both", "distance", "r2", "flag", "aliases",
]
# fmt: on
VERDICTS = (
    "An interaction is significant over all the pairs that were searched. A linked pair is as"
    " significant, but one untyped variant could explain it. A scale pair is as significant, but a"
    " monotone curve of the summed effects explains it, and p scale is the p-value beside that"
    " curve. An opposite pair has the other sign than in the first cohort. A proxy tags the pair in"
    " lead, and a single_snp row tags only the locus in lead. The verdict none means that there is"
    " no evidence, and untestable that a carrier group is too small. A pair with a rival passed by"
    " itself, but not against that term. The column variance is the share of the trait that the"
    " pair explains. The effects of pairs that were picked for their strength are overestimated."
)
UNTESTED = (
    "These pairs were not tested. A pair's term can stand in for its SNPs' own effects, or tag a"
    " haplotype, so it is no evidence of epistasis."
)


def render(folder: ResultFolder) -> str:
    about = folder.manifest
    is_search = folder.kind == SEARCH
    terms = with_patterns(folder.table("pairs" if is_search else "support"))
    parts = [
        *findings.sections(folder, terms),
        f"<h2>{'Pairs' if is_search else 'Terms'}</h2>",
        html.paragraph(VERDICTS if about.get("evidence") else UNTESTED),
        terms_table(terms, bool(about.get("evidence"))),
    ]
    if (loci := folder.table("loci")).get("snp"):
        parts += ["<h2>Loci</h2>", html.browser({k: v for k, v in loci.items() if k != "index"})]
    parts += [] if is_search else _model(folder, terms)
    return framed(folder, parts)


def framed(folder: ResultFolder, body: list[str]) -> str:
    """Between the summary and the warnings, and the methods and the filters."""
    about = folder.manifest
    sizes = counted(about["samples"]["kept"], "sample"), counted(about["snps"]["kept"], "SNP")
    options = about["options"]
    tested = "allele counts" if "exposure" in options else f"{options['encoding']} encoding"
    if options.get("pairs"):
        listed = with_patterns(folder.table("pairs"))
        patterns = dict.fromkeys(filter(None, listed.get("pattern", ())))
        tested = f"tested as {' and '.join(patterns)}" if patterns else tested
    cohort = f"{' and '.join(sizes)}; {about['family']} family, {tested}."
    counts = []
    for noun, filtered in (("Samples", about["samples"]), ("SNPs", about["snps"])):
        rows = {f"removed: {reason}": count for reason, count in filtered["removed"].items()}
        rows["kept"] = filtered["kept"]
        counts.append(html.table({noun: list(rows), "count": list(rows.values())}))
    parts = [
        html.findings(about.get("summary", [])),
        html.paragraph(cohort),
        *methods.warnings(folder),
        *body,
        "<h2>Methods</h2>",
        methods.paragraph(folder),
        "<h2>Filters</h2>",
        html.group("counts", counts),
        html.provenance(about),
    ]
    return html.document(f"whinter: {about['trait']}", parts)


def with_patterns(terms: figures.Lists) -> figures.Lists:
    """The two codings as one column. Older folders have none."""
    codings = zip(terms.get("coding1", ()), terms.get("coding2", ()), strict=True)
    patterns = [" by ".join(filter(None, coding)) for coding in codings]
    return terms | {"pattern": patterns} if patterns else terms


def terms_table(terms: figures.Lists, is_tested: bool) -> str:
    details = TERM_DETAILS.copy()
    if not is_tested:
        details = [name for name in details if name not in ("entry_step", "carriers", "flag")]
    if len({*terms.get("coding1", ()), *terms.get("coding2", ())} - {None}) == 1:
        details.append("pattern")
    names = [name for name in TERM_COLUMNS + TERM_DETAILS if name in terms]
    return html.browser({name: terms[name] for name in names}, details)


def _model(folder: ResultFolder, support: figures.Lists) -> list[str]:
    about = folder.manifest
    path = folder.table("path")
    samples = folder.table("samples")
    step = about["selected_step"]
    pairs = sum(index is not None for index in support["index2"])
    summary = (
        f"The selected model is step {step} of {len(path['step']) - 1}, with"
        f" {counted(pairs, 'pair')} and {counted(len(support['step']) - pairs, 'single SNP')}."
    )
    coefficients = folder.table("coefficients")
    drawn = [html.figure(figures.coefficient_path(path, coefficients), "Coefficient path")]
    if "cv_loss" not in path:
        summary += " It is not validated."
    else:
        drawn.append(html.figure(figures.validation_curve(path), "Validation curve"))
        if (score := path["cv_score"][step]) is not None:
            measure = "AUC" if about["family"] == "binomial" else "r"
            summary += f" Its held-out {measure} is {score:.3f}."
    if about["options"]["pcs"] and "PC1" in samples:
        caption = "Principal components, one point a sample"
        drawn.append(html.figure(figures.principal_components(samples), caption))
    elif about["options"]["pcs"]:
        drawn.append(html.paragraph("The PCs are not shown, as the model has no samples table."))
    parts = ["<h2>The model</h2>", html.paragraph(summary, "lead"), html.group("figures", drawn)]
    if tuning := folder.table("tuning"):
        parts += ["<h2>Tuning</h2>", html.group("wide", [html.table(tuning)])]
    return parts
