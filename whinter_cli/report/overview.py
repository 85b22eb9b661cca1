"""The page that opens a report of many traits: each one's findings, and the pairs they share."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from whinter_cli.io.results.manifest import META
from whinter_cli.io.results.result import ResultFolder
from whinter_cli.report import figures, html, page
from whinter_cli.report.figures import PAIR, Lists, new_axes, plain_label, rows_of, take
from whinter_cli.report.genome import GenomeAxis
from whinter_cli.report.pairs import STYLES
from whinter_cli.settings.analysis import SIGNIFICANT

MOST_DRAWN = 60
MOST_NUMBERED = 16
SHARED = (
    "Pairs count as one if their SNPs are the same or linked, and the strongest stands for them."
    " Correlated traits share chance findings too."
)
Row = dict[str, Any]


def render(folder: ResultFolder, link_to: Callable[[Path], str]) -> str:
    """`link_to` gives the path of the page about a trait's folder."""
    traits = _with_names(folder.table("traits"))
    has_pairs = "pairs" in folder.table_names()
    pairs = _with_names(folder.table("pairs" if has_pairs else "exposures"))
    links = {trait: html.Link(trait, link_to(path)) for trait, path in folder.folders.items()}
    ranked = sorted(range(len(traits["trait"])), key=lambda at: _rank(traits, at))
    traits = take(traits, ranked)
    with_findings = [
        folder.of_trait(row["trait"])
        for row in rows_of(traits)[:MOST_DRAWN]
        if row["n_loci"] or row["n_interactions"] or row["n_linked"] or row.get("n_scale")
    ]
    parts = [html.findings(folder.manifest["summary"])]
    if with_findings and has_pairs and folder.manifest["analysis"] != META.command:
        caption = f"Traits by findings, for up to {MOST_DRAWN} traits with the most."
        parts.append(html.figure(_traits_by_findings(with_findings, pairs), caption))
    if (correlations := folder.table("correlations")).get("genetic"):
        caption = "Genetic correlations above the diagonal, and residual ones below it."
        parts.append(html.figure(_correlations(correlations), caption))
    shown = {name.removeprefix("n_"): column for name, column in traits.items() if name != "folder"}
    shown["status"] = shown.pop("status")
    parts += ["<h2>Traits</h2>", html.browser(_with_links(shown, links))]
    if pairs["trait"] and not has_pairs:
        parts += ["<h2>Findings by trait</h2>", html.browser(_with_links(pairs, links))]
    elif pairs["trait"]:
        linked_kb = np.median([row.manifest["evidence"]["linked_kb"] for row in with_findings])
        shared = shared_pairs(pairs, 1000 * float(linked_kb))
        parts += [
            "<h2>Pairs that several traits share</h2>",
            html.paragraph(SHARED if shared else "There are none."),
            html.browser(shared) if shared else "",
            "<h2>Pairs</h2>",
            html.paragraph("p study is p adjusted, corrected for the number of traits."),
            page.terms_table(page.with_patterns(_with_links(pairs, links)), is_tested=True),
        ]
    return html.document("whinter: many traits", [*parts, html.provenance(folder.manifest)])


def _with_names(table: Lists) -> Lists:
    """A trait called NA reads back from a TSV as a missing value."""
    return table | {"trait": [name or "NA" for name in table["trait"]]}


def _with_links(table: Lists, links: dict[str, html.Link]) -> Lists:
    return table | {"trait": [links.get(name, name) for name in table["trait"]]}


def _rank(traits: Lists, at: int) -> list[float]:
    counts = [traits[name][at] for name in ("n_interactions", "n_linked", "n_loci")]
    return [traits["folder"][at] is None, *(-(count or 0) for count in counts)]


def shared_pairs(pairs: Lists, distance: float) -> Lists:
    """Those found for two traits or more, give or take `distance` base pairs at each end."""

    def is_near(one: Row, other: Row, side: str) -> bool:
        name = f"index{side}" if f"index{side}" in one else f"snp{side}"
        if one[name] == other[name]:
            return True
        first = one[f"pos{side}"]
        second = other[f"pos{side}"]
        is_together = one[f"chrom{side}"] == other[f"chrom{side}"] != "0"
        return is_together and min(first, second) > 0 and abs(first - second) <= distance

    groups: list[tuple[Row, dict[str, None]]] = []
    for row in sorted(rows_of(pairs), key=lambda row: -row["neglog10_p"]):
        for lead, traits in groups:
            if is_near(lead, row, "1") and is_near(lead, row, "2"):
                traits[row["trait"]] = None
                break
        else:
            groups.append((row, {row["trait"]: None}))
    shared = [(lead, traits) for lead, traits in groups if len(traits) > 1]
    shared.sort(key=lambda group: -len(group[1]))
    if not shared:
        return {}
    names = ("snp1", "chrom1", "snp2", "chrom2", "p_study")
    return {name: [lead[name] for lead, _ in shared] for name in names} | {
        "traits": [len(traits) for _, traits in shared],
        "which": [", ".join(traits) for _, traits in shared],
    }


def _traits_by_findings(folders: list[ResultFolder], pairs: Lists) -> Axes:
    """A row for each trait, with its loci, and an arc between the two SNPs of each pair."""
    loci = [folder.table("loci") for folder in folders]
    names = [folder.manifest["trait"] for folder in folders]
    genome = GenomeAxis(_joint_extents(folders), pairs, *loci, folders[0].table("single_snps"))
    axes = new_axes(genome.unit, "", (11.5, 1.3 + 0.24 * len(folders)))
    along = np.linspace(0, np.pi, 30)
    for height, (name, own_loci) in enumerate(zip(names, loci, strict=True)):
        x = genome.places(own_loci)
        axes.scatter(x, np.full(len(x), height), 18, PAIR, linewidths=0, zorder=3)
        found = take(pairs, [at for at, trait in enumerate(pairs["trait"]) if trait == name])
        ends = (genome.places(found, side) for side in "12")
        for first, second, verdict in zip(*ends, found["verdict"], strict=True):
            x = first + (second - first) * (1 - np.cos(along)) / 2
            y = height - 0.6 * np.sin(along)
            axes.plot(x, y, "o-", color=STYLES[verdict][0], lw=1, mfc="none", markevery=[0, -1])
    axes.plot([], [], "o", color=PAIR, markersize=4, label="locus")
    for verdict in SIGNIFICANT:
        axes.plot([], [], "o-", color=STYLES[verdict][0], lw=1, mfc="none", label=verdict)
    axes.set_yticks(range(len(names)), [plain_label(name, 45) for name in names], fontsize=8)
    genome.label(axes.xaxis)
    axes.grid(axis="y", color="0.95")
    axes.set(xlim=genome.edges[[0, -1]], ylim=(len(names) - 0.5, -0.8), axisbelow=True)
    figures.legend_above(axes, 4, fontsize=8)
    return axes


def _correlations(table: Lists) -> Axes:
    one, other = ([name or "NA" for name in table[side]] for side in ("trait1", "trait2"))
    places = {name: at for at, name in enumerate(dict.fromkeys([*one, *other]))}
    rows, columns = ([places[name] for name in side] for side in (one, other))
    matrix = np.full((len(places), len(places)), np.nan)
    matrix[rows, columns] = table["genetic"]
    matrix[columns, rows] = table["residual"]
    side = min(3.2 + 0.3 * len(places), 10)
    axes = new_axes("", "", (side + 1, side))
    image = axes.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1)
    axes.figure.colorbar(image, ax=axes, shrink=0.7, label="correlation")
    names = [plain_label(name, 30) for name in places]
    size = min(9, 400 / len(names))
    axes.set_xticks(range(len(names)), names, fontsize=size, rotation=90)
    axes.set_yticks(range(len(names)), names, fontsize=size)
    for row, column in np.argwhere(np.isfinite(matrix) & (len(names) <= MOST_NUMBERED)):
        value = matrix[row, column]
        colour = "white" if abs(value) > 0.6 else "black"
        axes.text(column, row, f"{value:.2f}", ha="center", va="center", fontsize=7, color=colour)
    return axes


def _joint_extents(folders: list[ResultFolder]) -> list[dict[str, Any]]:
    """Traits with other samples can keep other SNPs."""
    joint: dict[str, dict[str, Any]] = {}
    for folder in folders:
        for extent in folder.manifest["genome"]:
            merged = joint.setdefault(extent["chrom"], dict(extent))
            merged["first"] = min(merged["first"], extent["first"])
            merged["last"] = max(merged["last"], extent["last"])
    return list(joint.values())
