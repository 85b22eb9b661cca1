"""The one rule for verdicts, and what the tests conclude about some pairs."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from whinter_cli.arrays import Flags, Floats, Ints, Texts
from whinter_cli.association.constants import NOTHING_LEFT_P
from whinter_cli.genetics.codings import CODINGS, feature_ids
from whinter_cli.runtime.progress import listed
from whinter_cli.settings.analysis import MOST_NAMED, SIGNIFICANT


def verdicts_of(
    z: Floats,
    is_proxy: Flags,
    findings: Ints,
    is_scale: Flags,
    is_linked: Flags | bool = False,
    tags_locus: Flags | bool = False,
) -> Texts:
    """For each row of pairs or of SNPs by an exposure, in one cohort or in several.

    `findings` are the rows that pass, each beside the others. `is_scale` and `is_linked` are for
    those alone. Each kind of row gets the first verdict below that applies to it.
    """
    others = {"untestable": np.isnan(z), "proxy": is_proxy, "single_snp": tags_locus}
    verdict = np.select(list(others.values()), list(others), "none").astype(object)
    verdict[findings] = np.select([is_linked, is_scale], ["linked", "scale"], "interaction")
    return verdict


def needed_beside_curve(z: Floats | float, needed: Floats | float) -> Floats:
    """A curve explains a finding only if that loses its significance and half of its chi-square."""
    return np.minimum(needed, z / np.sqrt(2))


def scale_caveat(names: Sequence[str], p_scale: Floats) -> list[str]:
    """A line about those interactions of which a curve leaves nothing, though no curve shows."""
    doubtful = [name for name, p in zip(names, p_scale, strict=True) if p > NOTHING_LEFT_P]
    if not doubtful:
        return []
    return [
        f"A curve in the trait's scale could also give {listed(doubtful, MOST_NAMED)}, but these"
        " data cannot show whether there is one. If the trait is a count, a grade, capped or"
        " skewed, claim an interaction only on this scale."
    ]


@dataclass(frozen=True, eq=False)
class Verdicts:
    """One row a pair."""

    #: Its two SNPs.
    pairs: Ints
    effect: Floats
    se: Floats
    p: Floats
    p_adjusted: Floats
    tier: Ints
    verdict: Texts
    #: The pair or the locus that it tags, with -1 for no SNP.
    lead: Ints
    #: The names of its two codings.
    codings: Texts
    neglog10_p: Floats
    variance: Floats
    #: What it failed against: a SNP, and the covariate column that multiplies it, with -1 for none.
    rival: Ints
    #: NaN unless a false discovery rate decides the verdicts.
    q: Floats
    #: For a significant pair, its p beside a monotone curve of the summed effects. Else NaN.
    p_scale: Floats

    def __getitem__(self, chosen: np.ndarray) -> "Verdicts":
        return Verdicts(*(getattr(self, field.name)[chosen] for field in fields(Verdicts)))

    @property
    def keys(self) -> Ints:
        """The pairs as feature IDs."""
        return feature_ids(self.pairs, (self.codings[..., None] == CODINGS).argmax(axis=2))

    @property
    def is_significant(self) -> np.ndarray:
        return np.isin(self.verdict, SIGNIFICANT)

    def best(self, most: int) -> "Verdicts":
        """Every significant pair and then the best others, up to `most`, in order.

        Pairs that fell to a rival may have a tenth of the room, however weak it left them.
        """
        ordered = self[np.lexsort((~self.is_significant, -self.neglog10_p, self.p_adjusted))]
        kept = ordered.is_significant
        defeated = np.flatnonzero(ordered.rival[:, 0] >= 0)
        room = max(most - int(kept.sum()), 0)
        strengths = np.abs(ordered.effect / ordered.se)[defeated]
        strongest = defeated[np.argsort(-strengths, kind="stable")]
        kept[strongest[: -(-room // 10)]] = True
        return ordered[kept | (np.cumsum(~kept) <= most - kept.sum())]
