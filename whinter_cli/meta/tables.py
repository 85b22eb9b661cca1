"""Turns the combined verdicts into tables, and into plain lines."""

import numpy as np

from whinter_cli.arrays import Ints
from whinter_cli.association import constants
from whinter_cli.association.testing.tails import neglog10_p, p_of
from whinter_cli.association.verdicts import scale_caveat
from whinter_cli.genetics.codings import CODINGS, codings_of, effects_per_allele, snps_of
from whinter_cli.io.results.columns import Columns
from whinter_cli.meta.alignment import Aligned
from whinter_cli.meta.consortium import Consortium, Judged
from whinter_cli.meta.gathering import Block
from whinter_cli.runtime.progress import counted, listed
from whinter_cli.settings.analysis import MOST_DRAWN, MOST_NAMED, SIGNIFICANT

COPIED = ["effect", "se", "n_cohorts", "i2", "p_heterogeneity", "tier"]
COPIED += ["main_effect", "main_se", "covariance", "p_joint"]


def pair_columns(aligned: Aligned, keys: Ints) -> Columns:
    snps = snps_of(keys)
    codings = np.array(CODINGS, object)[codings_of(keys)]
    first, second = (aligned.columns(snps[:, at], str(at + 1)) for at in (0, 1))
    return {**first, **second, "coding1": codings[:, 0], "coding2": codings[:, 1]}


def _name(aligned: Aligned, judged: Judged, term: int) -> str:
    name = "*".join(aligned.variants.snp[judged.snps[term]])
    return name if judged.exposures is None else f"{name} by {judged.exposures[term]}"


def terms_table(aligned: Aligned, judged: Judged) -> Columns:
    """Best first."""
    figures = judged.figures
    adjusted = np.minimum(p_of(figures["z"]) * judged.tests, 1.0)
    order = np.lexsort((-figures["z"], adjusted))
    z = figures["z"][order]
    snps = judged.snps[order]
    verdict = judged.verdict[order]
    lead = np.full(len(order), None)
    for term in judged.findings:
        is_proxy = (judged.lead[order] == term) & (verdict == "proxy")
        lead[is_proxy] = "*".join(aligned.variants.snp[judged.snps[term]])
    table: Columns = {name: figures[name][order] for name in COPIED if name in figures}
    table |= {"p": p_of(z), "p_adjusted": adjusted[order], "neglog10_p": neglog10_p(z)}
    table |= {"verdict": verdict, "lead": lead, "p_scale": p_of(judged.z_scale[order])}
    table["direction"] = figures["direction"][order].astype(str).astype(object)
    table["p_alone"] = p_of(figures["z_alone"][order])
    if judged.exposures is not None:
        table |= {"exposure": judged.exposures[order], **aligned.gene_column(snps[:, 0])}
        return table | aligned.columns(snps[:, 0])
    keys = judged.gathered.keys[order]
    table["effect_per_allele"] = effects_per_allele(figures["effect"][order], keys)
    for at in (0, 1):
        table |= aligned.gene_column(snps[:, at], str(at + 1))
        is_locus = (verdict == "single_snp") & (figures[f"is_locus{at + 1}"][order])
        lead[is_locus] = aligned.variants.snp[snps[is_locus, at]]
    return table | pair_columns(aligned, keys)


def cohorts_table(consortium: Consortium, judged: Judged) -> Columns:
    """For a forest plot of each finding, with the combined row last."""
    findings = judged.findings[:MOST_DRAWN]
    block = Block(judged.gathered, findings)
    names = [*(cohort.name for cohort in consortium.cohorts), "combined"]
    terms = [_name(consortium.aligned, judged, term) for term in findings for _ in names]
    table: Columns = {"name": terms, "folder": names * len(findings)}
    sizes = (~np.isnan(block["z"]) * consortium.sizes).astype(np.int64)
    columns: dict[str, tuple] = {
        name: (block[name], judged.figures[name][findings]) for name in ("effect", "se")
    }
    columns["n_samples"] = sizes, sizes.sum(axis=1)
    columns["i2"] = np.full(sizes.shape, np.nan), judged.figures["i2"][findings]
    return table | {name: np.column_stack(both).ravel() for name, both in columns.items()}


def summary_lines(consortium: Consortium, judged: Judged) -> list[str]:
    """A finding whose effect differs among the cohorts is also noted among the checks."""
    figures = judged.figures

    def described(term: int) -> str:
        name = _name(consortium.aligned, judged, term)
        notes = [f"adjusted p {min(p_of(figures['z'][term]) * judged.tests[term], 1):.1e}"]
        if (count := figures["n_cohorts"][term]) < len(consortium.cohorts):
            notes.append(f"tested in only {counted(int(count), 'cohort')}")
        if (p := figures["p_heterogeneity"][term]) < constants.HETEROGENEITY_P:
            differs = f"differs among the cohorts, with an I2 of {figures['i2'][term]:.0%}"
            notes.append(f"but its effect {differs}")
            remedy = "Its combined effect is only an average, so see the forest plot."
            consortium.checks.add("effect", name, p, f"its effect {differs}", remedy)
        return f"{name} ({', '.join(notes)})"

    lines = []
    for verdict in SIGNIFICANT:
        findings = judged.findings[judged.verdict[judged.findings] == verdict]
        if named := list(map(described, findings[:MOST_DRAWN])):
            shown = listed(named + [""] * (len(findings) - len(named)), MOST_NAMED, None)
            lines.append(f"{counted(len(findings), 'row')} with the verdict {verdict}: {shown}.")
    specific = judged.findings[judged.verdict[judged.findings] == "interaction"]
    names = [_name(consortium.aligned, judged, term) for term in specific]
    lines += scale_caveat(names, p_of(judged.z_scale[specific]))
    return lines or ["No row that every cohort has tested is significant."]
