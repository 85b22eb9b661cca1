"""Lines a model up with another cohort's SNPs, and says what did not line up."""

import logging
from collections import Counter

import numpy as np

from whinter_cli.arrays import Calls, Flags, Floats, Ints
from whinter_cli.errors import InputError
from whinter_cli.genetics.codings import ADDITIVE, codings_of, snps_of
from whinter_cli.genetics.encoding import among_snps, encode, places_of_terms
from whinter_cli.genetics.genotypes import Genotypes
from whinter_cli.genetics.matching import Matches, is_palindromic, match_variants, naming_doubts
from whinter_cli.io.genotypes.cohort import NO_REFERENCE_CALLS, Cohort
from whinter_cli.io.results.columns import Columns
from whinter_cli.io.results.predictor import Predictor
from whinter_cli.lasso.predict import LinearModels, Prediction
from whinter_cli.packed.bits import unpack_bits
from whinter_cli.runtime.progress import counted, listed
from whinter_cli.runtime.workers import Workers

log = logging.getLogger(__name__)

# A frequency is at odds with training when it is off by both of these.
FREQUENCY_GAP = 0.15
STANDARD_ERRORS = 3.0
MOST_LOGGED = 20
# Fewer missing calls than this happen by chance.
FEWEST_UNCALLED = 4
# Inbred lines have a smaller share of heterozygous calls than this.
HYBRIDS = 0.05


class Alignment:
    """The terms that have weight at `steps`, as features of the cohort's samples `rows`."""

    def __init__(
        self, model: Predictor, steps: Ints, cohort: Cohort, rows: Ints, allow_missing: bool
    ):
        self.model = model
        self.cohort = cohort
        self.rows = rows
        self.steps = steps
        self.name = cohort.name
        self.samples = cohort.samples[rows]
        same_bim = cohort.has_variants_of(model.bim_checksums, not model.snps.has_own_id.all())
        self.matches = (Matches.by_row if same_bim else match_variants)(model.snps, cohort.variants)
        self._found = np.append(self.matches.found, True)
        self._active = np.flatnonzero(model.weights[steps].any(axis=0))
        self._weights = model.weights[steps][:, self._active]
        self._terms = model.terms[self._active]
        self._own = np.unique(self._pairs[self._pairs >= 0])
        self.allow_missing = allow_missing
        self._replaced = self._use_aliases() if allow_missing else np.zeros(len(self._pairs), bool)
        self._snps = np.union1d(self._own, self._pairs[self._pairs >= 0])
        self._genotypes = Genotypes.from_calls(self.read(self._snps))
        tallies = self._genotypes.tallies()
        self._called = tallies.sum(axis=1)
        self._frequency = tallies @ [0, 0.5, 1] / np.where(self._called, self._called, np.nan)
        named = naming_doubts(model.snps.variants, self.matches)[self._snps]
        self._doubts = [named[at] or self._doubt(at) for at in range(len(self._snps))]

    @property
    def _pairs(self) -> Ints:
        """The terms' SNPs."""
        return snps_of(self._terms)

    def read(self, snps: Ints) -> Calls:
        """Counts of the training cohort's minor allele. An unmatched SNP is wholly missing."""
        calls = np.full((len(snps), len(self.rows)), -1, np.int8)
        found = self._found[snps]
        calls[found] = self.cohort.read(self.matches.row[snps[found]], self.rows)
        return self.matches.orient(snps, calls)

    def coverage(self, found: Flags, part: str) -> str:
        return f"{self.name}: has {int(found.sum()):,} of the {len(found):,} SNPs behind {part}"

    def inferred(self, snps: Ints, calls: Calls) -> Calls:
        """Those SNPs' `calls`, with the missing ones inferred if the model has a rule for that."""
        rule = self.model.fill_rule
        lacking = snps[(calls < 0).any(axis=1) & self._found[snps]]
        if rule is None or not len(lacking):
            return calls
        needed = rule.with_neighbours(lacking)
        known = Genotypes.from_calls(self.read(needed))
        filled = rule.among(needed).filled(known, np.searchsorted(needed, lacking))
        calls = calls.copy()
        calls[np.isin(snps, lacking)] = filled.calls()
        return calls

    def predict(self, covariates: Floats, polygenic: Floats, workers: Workers) -> Prediction:
        model = self.model
        terms = among_snps(self._terms, self._snps)
        ids = np.unique(terms[terms >= 0])
        genotypes = Genotypes.from_calls(self.inferred(self._snps, self._genotypes.calls()))
        features = encode(genotypes, model.snps.fill[self._snps], model.encoding, ids)
        unpenalised = (model.intercepts[self.steps], model.effects[self.steps])
        models = LinearModels(places_of_terms(terms, ids), self._weights, *unpenalised)
        return models.predict(features, covariates, polygenic, workers)

    def filled(self) -> Ints:
        """(step, sample): how many of the SNPs in that step's terms have no call."""
        missing = unpack_bits(self._genotypes.missing(), len(self.rows))
        used = [np.isin(self._snps, self._pairs[weights != 0]) for weights in self._weights]
        return np.array([missing[is_used].sum(axis=0, dtype=np.int64) for is_used in used])

    def mostly_uncalled(self) -> Flags:
        """The samples that lack calls at over half of the terms' SNPs that others have."""
        missing = unpack_bits(self._genotypes.missing()[self._called > 0], len(self.rows))
        return missing.sum(axis=0) > max(len(missing) / 2, FEWEST_UNCALLED - 1)

    def review(self) -> None:
        """Log how the model's SNPs matched, and refuse missing ones unless they are allowed."""
        matches = self.matches
        names = self.model.snps.variants.snp
        is_complete = matches.found.all() and not self._genotypes.missing_share()
        if not is_complete and self.cohort.lacks_reference_calls:
            if not self.allow_missing:
                raise InputError(f"{self.name}: {NO_REFERENCE_CALLS}")
            log.warning(f"{self.name}: {NO_REFERENCE_CALLS} These scores are too high or too low.")
        kinds = Counter(self._describe(snp) for snp in self._own)
        tally = "; ".join(f"{count} {kind}" for kind, count in kinds.most_common())
        log.info("Model SNPs: %s", tally or "none")
        is_usual = ~matches.flipped & np.isin(matches.how, ("ID", "same .bim"))
        unusual = self._own[~is_usual[self._own]]
        for snp in unusual[:MOST_LOGGED]:
            log.info("  %s: %s", names[snp], self._describe(snp))
        if flips := int(matches.flipped.sum()):
            log.warning(
                f"{self.name}: {counted(flips, 'SNP')} on the other strand than in training. A/T"
                " and C/G SNPs may be too, and are never flipped."
            )
        for doubt in sorted({doubt for doubt in self._doubts if doubt}):
            doubted = self._snps[[theirs == doubt for theirs in self._doubts]]
            log.warning("%s: %s: %s", self.name, doubt, listed(names[doubted].tolist()))
        absent = self._own[~self._found[self._own]]
        missing = [f"{names[snp]} ({matches.how[snp]})" for snp in absent]
        if not missing:
            return
        sizes = np.abs(self._weights).sum(axis=0)
        filled = ~self._found[self._pairs].all(axis=1)
        by_alias = sizes[self._replaced].sum() / sizes.sum()
        by_fill = sizes[filled].sum() / sizes.sum()
        problem = (
            f"{self.name}: lacks {len(missing)} of the model's {counted(len(self._own), 'SNP')},"
            f" affecting {by_alias + by_fill:.1%} of its weight: {listed(missing)}."
        )
        if not self.allow_missing and "several candidates" in matches.how[self._own]:
            raise InputError(
                f"{problem} A SNP with several candidates is listed more than once. Keep one record"
                " of each, with bcftools norm --rm-dup exact or plink2 --rm-dup force-first."
            )
        if not self.allow_missing:
            remedy = "Supply them, or pass --allow-missing to use aliases and training fill values."
            raise InputError(f"{problem} {remedy}")
        log.warning(
            f"{problem} Aliases stand in for {100 * by_alias:.1f}% of the weight, and fill values"
            f" for {100 * by_fill:.1f}%."
        )

    def review_heterozygotes(self) -> None:
        is_halfway = codings_of(self._terms[self._terms >= 0]) == ADDITIVE
        tallies = self._genotypes.tallies().sum(axis=0)
        if self.model.is_inbred and not is_halfway.all() and tallies[1] > HYBRIDS * tallies.sum():
            log.warning(
                f"{self.name}: {tallies[1] / tallies.sum():.0%} of the calls at the model's SNPs"
                " are heterozygous. The model was fitted to inbred lines, and scores those as"
                " homozygotes. To put them halfway, fit again with --encoding additive."
            )

    def table(self) -> Columns:
        snps = self.model.snps[self._snps]
        matches = self.matches
        rows = matches.row[self._snps]
        order = np.where(matches.swapped[self._snps], "minor second", "minor first")

        def if_found(values: np.ndarray) -> list:
            return [value if rows[at] >= 0 else None for at, value in enumerate(values.tolist())]

        return {
            "index": snps.index,
            "snp": snps.variants.snp,
            "chrom": snps.variants.chrom,
            "pos": snps.variants.pos,
            "allele": snps.variants.allele,
            "other_allele": snps.variants.other,
            "used_for": np.where(np.isin(self._snps, self._own), "term", "alias"),
            "match": matches.how[self._snps],
            "matched_index": if_found(rows),
            "matched_snp": if_found(self.cohort.variants.snp[rows]),
            "allele_order": if_found(order),
            "strand": if_found(np.where(matches.flipped[self._snps], "flipped", "same")),
            "training_frequency": snps.frequency,
            "frequency": self._frequency,
            "warning": self._doubts,
        }

    def _use_aliases(self) -> np.ndarray:
        aliases = self.model.aliases[self._found[snps_of(self.model.aliases[:, 1:])].all(axis=1)]
        replaced = ~self._found[self._pairs].all(axis=1) & np.isin(self._active, aliases[:, 0])
        self._terms[replaced] = aliases[np.searchsorted(aliases[:, 0], self._active[replaced]), 1:]
        return replaced

    def _describe(self, snp: int) -> str:
        if not self._found[snp]:
            return f"not matched ({self.matches.how[snp]})"
        order = "second" if self.matches.swapped[snp] else "first"
        flipped = ", strand flipped" if self.matches.flipped[snp] else ""
        return f"matched by {self.matches.how[snp]} (minor allele listed {order}{flipped})"

    def _doubt(self, at: int) -> str | None:
        snp = self._snps[at]
        model = self.model.snps
        if not self._found[snp]:
            return None
        if not self._called[at]:
            return "no called genotype, so the training fill value is used"
        expected = model.frequency[snp]
        error = np.sqrt(expected * (1 - expected) / (2 * self._called[at]))
        differs = abs(self._frequency[at] - expected) > max(FREQUENCY_GAP, STANDARD_ERRORS * error)
        if not is_palindromic(model.variants.allele[snp], model.variants.other[snp]):
            return "allele frequency far from training" if differs else None
        if differs:
            return "A/T or C/G SNP whose frequency disagrees with training; check its strand"
        if self.matches.flipped.any():
            return "A/T or C/G SNP in a file with strand flips; check its strand"
        return None
