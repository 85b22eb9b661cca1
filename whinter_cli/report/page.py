"""One HTML page about a fit or a search, which opens with what was found."""

from whinter_cli.io.results.result_folder import SEARCH, ResultFolder
from whinter_cli.report import figures, findings, html
from whinter_cli.runtime.progress import counted

# fmt: off
TERM_COLUMNS = [
    "snp1", "chrom1", "snp2", "chrom2", "verdict", "p_adjusted", "p", "effect", "se", "tier",
    "lead", "coefficient", "refit", "entry_step", "carriers", "mean_neither", "mean_only1",
    "mean_only2", "mean_both", "distance", "r2", "flag", "aliases",
]
# fmt: on
MOST_PANELS = 120
VERDICTS = (
    "interaction: significant over all pairs searched. linked: as significant, but one untyped"
    " variant could explain it. proxy: tags the reported pair in lead. single_snp: only tags the"
    " locus in lead. none: no evidence. untestable: a carrier group is too small. A verdict holds"
    " on this trait's scale, and the effects of pairs picked for their strength are overestimated."
)
UNTESTED = (
    "These pairs were not tested. A pair's term can stand in for its SNPs' own effects, or tag a"
    " haplotype, so it is no evidence of epistasis."
)


def render(folder: ResultFolder) -> str:
    about, is_search = folder.manifest, folder.kind is SEARCH
    terms = folder.table("pairs" if is_search else "support")
    cohort = (
        f"{counted(about['samples']['kept'], 'sample')} and"
        f" {counted(about['snps']['kept'], 'SNP')}; {about['family']} family,"
        f" {about['options']['encoding']} encoding."
    )
    lines = "".join(f"<li>{html.text(line)}</li>" for line in about.get("summary", []))
    counts = [
        html.table(
            {
                noun: [*(f"removed: {reason}" for reason in own["removed"]), "kept"],
                "count": [*own["removed"].values(), own["kept"]],
            }
        )
        for noun, own in (("Samples", about["samples"]), ("SNPs", about["snps"]))
    ]
    parts = [
        f'<h2>Findings</h2><ul class="findings">{lines}</ul>' if lines else "",
        html.paragraph(cohort),
        *(html.paragraph(note, "note") for note in about["notes"]),
        *_findings(folder, terms),
        f"<h2>{'Pairs' if is_search else 'Terms'}</h2>",
        html.paragraph(VERDICTS if about.get("evidence") else UNTESTED),
        html.browser({name: terms[name] for name in TERM_COLUMNS if name in terms}),
    ]
    if (loci := folder.table("loci")).get("snp"):
        parts += ["<h2>Loci</h2>", html.browser({k: v for k, v in loci.items() if k != "index"})]
    parts += [] if is_search else _model(folder, terms)
    parts += [
        "<h2>Filters</h2>",
        html.group("counts", counts),
        f'<p class="small">whinter {html.text(about["whinter_version"])}:',
        f"<code>{html.text(about['command'])}</code></p>",
    ]
    return html.document(f"whinter: {about['trait']}", parts)


def _findings(folder: ResultFolder, terms: figures.Table) -> list[str]:
    about, genome = folder.manifest, findings.Genome(folder.manifest["genome"])
    caption = "Map of the pairs. A SNP with no position is drawn at the start of its chromosome."
    maps = [html.figure(findings.pair_map(terms, genome), caption)]
    if not about.get("evidence"):
        return [html.group("figures", maps)]
    singles, loci = folder.table("single_snps"), folder.table("loci")
    plot = findings.manhattan(singles, loci, about["evidence"]["locus_threshold"], genome)
    caption = "Manhattan plot. Grey points allow for the covariates alone, and not for relatives."
    maps.insert(0, html.figure(plot, caption))
    rows = [dict(zip(terms, row, strict=True)) for row in zip(*terms.values(), strict=True)]
    rows = sorted(
        (row for row in rows if row["verdict"] in ("interaction", "linked")),
        key=lambda row: (row["verdict"], row["p_adjusted"]),
    )
    if not rows:
        return [html.group("figures", maps)]
    means, trait = folder.table("genotype_means"), about["trait"]
    label = "share of cases" if about["family"] == "binomial" else trait
    panels = [
        html.figure(
            findings.genotype_plot(row, means, label),
            f"Genotypes of {row['snp1']} and {row['snp2']}: {row['verdict']}, adjusted p"
            f" {row['p_adjusted']:.1e}",
        )
        for row in rows[:MOST_PANELS]
    ]
    note = "Means are adjusted for the covariates, with 95% intervals. Group sizes are at the foot."
    note += f" Only the first {MOST_PANELS} pairs are drawn." if len(rows) > MOST_PANELS else ""
    heading = "<h2>The trait by genotype</h2>"
    return [
        html.group("figures", maps),
        heading,
        html.paragraph(note),
        html.group("panels", panels),
    ]


def _model(folder: ResultFolder, support: figures.Table) -> list[str]:
    about, path, samples = folder.manifest, folder.table("path"), folder.table("samples")
    step, pairs = about["selected_step"], sum(index is not None for index in support["index2"])
    summary = (
        f"The selected model is step {step} of {len(path['step']) - 1}, with"
        f" {counted(pairs, 'pair')} and {counted(len(support['step']) - pairs, 'single SNP')}."
    )
    drawn = [
        html.figure(
            figures.coefficient_path(path, folder.table("coefficients")), "Coefficient path"
        )
    ]
    if "cv_loss" not in path:
        summary += " It is not validated."
    else:
        drawn.append(html.figure(figures.validation_curve(path), "Validation curve"))
        if (score := path["cv_score"][step]) is not None:
            summary += (
                f" Its held-out {'AUC' if about['family'] == 'binomial' else 'r'} is {score:.3f}."
            )
    if about["options"]["pcs"] and "PC1" in samples:
        drawn.append(
            html.figure(
                figures.principal_components(samples), "Principal components, one point a sample"
            )
        )
    elif about["options"]["pcs"]:
        drawn.append(html.paragraph("The PCs are not shown, as the model has no samples table."))
    parts = ["<h2>The model</h2>", html.paragraph(summary, "lead"), html.group("figures", drawn)]
    if tuning := folder.table("tuning"):
        parts += ["<h2>Tuning</h2>", html.group("wide", [html.table(tuning)])]
    return parts
