"""The part of a page that draws what was found."""

from typing import Any

from whinter_cli.io.results.manifest import SEARCH
from whinter_cli.io.results.result import ResultFolder
from whinter_cli.report import html, pairs, single_snps
from whinter_cli.report.figures import PAIR, Lists, rows_of, take
from whinter_cli.report.genome import GenomeAxis
from whinter_cli.report.scale import curve_figure
from whinter_cli.settings.analysis import SIGNIFICANT

MOST_PANELS = 120
#: More of a search's pairs that did not pass would hide its findings on the map.
MOST_FAILED = 20
EXPLAINED = {
    "loci": ("loci", PAIR),
    "pairs": ("pairs", pairs.STYLES["interaction"][0]),
    "polygenic": ("polygenic effect", "#e69f00"),
}


def sections(folder: ResultFolder, terms: Lists) -> list[str]:
    about = folder.manifest
    singles = folder.table("single_snps")
    loci = folder.table("loci")
    genome = GenomeAxis(about["genome"], terms, singles, loci)
    drawn = [_map(terms, genome, folder.kind == SEARCH and not about["options"].get("pairs"))]
    if not (facts := about.get("evidence")):
        return [html.group("figures", drawn)]
    manhattan = html.figure(
        single_snps.loci_over_snps(genome, singles, loci, facts["locus_threshold"]),
        "Manhattan plot. Above, each locus given the others and the relatives, with the threshold."
        " Below, each SNP given only the covariates.",
    )
    if quantiles := facts.get("pair_quantiles"):
        caption = (
            "QQ plot of the tests of random unlinked pairs. Their genomic-control lambda is"
            f" {facts['pair_lambda']:.2f}, where 1 means that the test is calibrated."
        )
        drawn.append(html.figure(single_snps.qq_plot(**quantiles), caption))
    drawn.append(curve_figure(facts.get("curve"), about))
    if quantiles := facts.get("single_snp_quantiles"):
        caption = (
            "QQ plot of the single SNPs, given only the covariates. Relatives, linkage to the loci"
            " and many small effects lift it above the line. The pairs' tests allow for those."
        )
        drawn.append(html.figure(single_snps.qq_plot(**quantiles), caption))
    return [
        _explained(facts.get("explained"), facts.get("family", about["family"])),
        manhattan,
        html.group("figures", drawn),
        *_genotype_plots(folder, terms),
    ]


def _explained(shares: dict[str, float] | None, family: str) -> str:
    if not shares:
        return ""
    parts = {words: (shares[name], colour) for name, (words, colour) in EXPLAINED.items()}
    whole = "deviance" if family == "binomial" else "variance"
    return html.shares(parts, f"of the trait's {whole}")


def _map(terms: Lists, genome: GenomeAxis, is_of_all_pairs: bool) -> str:
    caption = "Map of the pairs."
    if is_of_all_pairs:
        verdicts = terms["verdict"]
        passed = [at for at, verdict in enumerate(verdicts) if verdict in SIGNIFICANT]
        failed = [at for at, verdict in enumerate(verdicts) if verdict in ("none", "single_snp")]
        terms = take(terms, passed + failed[:MOST_FAILED])
        caption = (
            f"Map of the pairs that passed, without their proxies, and of up to {MOST_FAILED} that"
            " came nearest."
        )
    if genome.unmapped:
        caption += " SNPs with no map are in the order of the file."
    return html.figure(pairs.pair_map(terms, genome), caption)


def _genotype_plots(folder: ResultFolder, terms: Lists) -> list[str]:
    """For each pair that has means: the significant ones, or all that --pairs listed."""
    about = folder.manifest
    means = folder.table("genotype_means")
    undrawn = set(zip(means["index1"], means["index2"], strict=True))
    rows = []
    for row in sorted(rows_of(terms), key=_rank):
        if (pair := (row["index1"], row["index2"])) in undrawn:
            undrawn.remove(pair)
            rows.append(row)
    if not rows:
        return []
    label = "share of cases" if about["family"] == "binomial" else about["trait"]
    panels = []
    for row in rows[:MOST_PANELS]:
        plot = html.figure(pairs.genotype_plot(row, means, label), _caption(row))
        panels.append(html.group("panel", [plot, _counts(row, means)]))
    note = "Means are adjusted for the covariates, with 95% intervals. Group sizes are at the foot."
    if len(rows) > MOST_PANELS:
        note += f" Only the first {MOST_PANELS} pairs are drawn."
    return ["<h2>The trait by genotype</h2>", html.paragraph(note), html.group("panels", panels)]


def _counts(pair: dict[str, Any], means: Lists) -> str:
    """The pair's 3 x 3 table."""

    def genotype(side: int, copies: int) -> str:
        allele = pair[f"allele{side}"] or "NA"
        if other := pair.get(f"other_allele{side}"):
            return "/".join([other] * (2 - copies) + [allele] * copies)
        return f"{copies} {allele}"

    cells = {
        (mean["count1"], mean["count2"]): f"{mean['n']:,}"
        if mean.get("n_cases") is None
        else f"{mean['n_cases']:,} / {mean['n_controls']:,}"
        for mean in rows_of(means)
        if (mean["index1"], mean["index2"]) == (pair["index1"], pair["index2"])
    }
    table: Lists = {"Samples": [genotype(1, copies) for copies in range(3)]}
    for second in range(3):
        table[genotype(2, second)] = [cells.get((first, second), "0") for first in range(3)]
    what = "Cases / controls" if any(" / " in cell for cell in cells.values()) else "Samples"
    note = f"{what}, with {pair['snp1']} in the rows and {pair['snp2']} in the columns."
    return html.table(table) + html.paragraph(note)


def _rank(row: dict[str, Any]) -> tuple[bool, bool, float]:
    verdict = row["verdict"]
    p = row["p_adjusted"]
    return verdict != "interaction", verdict not in SIGNIFICANT, 1 if p is None else p


def _placed(row: dict[str, Any], side: int) -> str:
    site = f"{row[f'chrom{side}']}:{row[f'pos{side}']:,}" if row[f"pos{side}"] else None
    where = ", ".join(filter(None, (site, row.get(f"gene{side}"))))
    return f"{row[f'snp{side}']} ({where})" if where else str(row[f"snp{side}"])


def _caption(row: dict[str, Any]) -> str:
    facts = ["no evidence" if row["verdict"] == "none" else row["verdict"], row.get("pattern")]
    if row["p_adjusted"] == 0 and row.get("neglog10_p"):
        facts.append(f"-log10 p {row['neglog10_p']:.0f}")
    elif row.get("q") is not None:
        facts.append(f"q {row['q']:.2g}")
    elif row["p_adjusted"] is not None:
        facts.append(f"adjusted p {row['p_adjusted']:.2g}")
    if row.get("variance"):
        facts.append(f"explains {row['variance']:.2%}")
    if row.get("rival"):
        facts.append(f"fails against {row['rival']}")
    return f"Genotypes of {_placed(row, 1)} and {_placed(row, 2)}: {', '.join(filter(None, facts))}"
