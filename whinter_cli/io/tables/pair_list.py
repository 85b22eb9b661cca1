"""The pairs of a --pairs file: another cohort's significant ones, or two SNP IDs on each line."""

import logging
from collections import Counter
from dataclasses import dataclass, replace
from functools import cache
from urllib.parse import unquote

import numpy as np

from whinter_cli.arrays import Floats, Ints, Texts
from whinter_cli.genetics.codings import CODINGS
from whinter_cli.genetics.cohort import Variants
from whinter_cli.genetics.genotypes import KeptSnps
from whinter_cli.io.tables import records
from whinter_cli.io.tables.layout import trimmed
from whinter_cli.io.tables.numbers import to_number
from whinter_cli.io.tables.records import SEPARATORS, Record, is_parquet, split_line
from whinter_cli.io.text import Source
from whinter_cli.runtime.progress import listed
from whinter_cli.settings.analysis import SIGNIFICANT

_FIELDS = ("chrom", "snp", "pos", "allele", "other_allele")

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class PairList:
    #: (pair, 2).
    ids: Texts
    #: The same SNPs in one run, if the file gives their places and alleles.
    variants: Variants | None
    #: (pair, 2), as places in CODINGS, if the file gives each pair's pattern.
    codings: Ints | None
    #: NaN unless the file gives the effect and the alleles that it is of.
    effects: Floats
    #: -1 for a pair to test. Its proxies have its row here, and come best first.
    proxy_of: Ints
    #: For a second round: by tier, the tests of the search that the pairs were picked from; and
    #: (pair, 2), each SNP's rank among the loci of all cohorts, or 0.
    tier_factors: Floats | None = None
    loci: Ints | None = None

    def __len__(self) -> int:
        return len(self.ids)

    def __getitem__(self, rows: Ints) -> "PairList":
        variants = self.variants and self.variants[(2 * rows[:, None] + [0, 1]).ravel()]
        codings = None if self.codings is None else self.codings[rows]
        effects = self.effects[rows]
        proxy_of = self.proxy_of[rows]
        loci = None if self.loci is None else self.loci[rows]
        fields = self.ids[rows], variants, codings, effects, proxy_of
        return PairList(*fields, self.tier_factors, loci)

    def name(self, row: int) -> str:
        return "*".join(self.ids[row])

    def as_snps(self) -> KeptSnps:
        """As a model's SNPs, to be matched in another cohort."""
        variants = self.variants
        assert variants is not None
        sites = set(zip(variants.snp, variants.chrom, variants.pos.tolist(), strict=True))
        uses = Counter(name for name, _, _ in sites)
        has_own_id = np.array([name != "." and uses[name] == 1 for name in variants.snp], bool)
        unknown = np.zeros(len(variants))
        return KeptSnps(np.arange(len(variants)), variants, has_own_id, unknown, unknown)


@dataclass(frozen=True)
class _Body:
    """A table's body, by the names of its columns."""

    source: Source
    names: list[str]
    records: list[Record]

    def column(self, name: str) -> Texts:
        """Empty cells if there is no such column."""
        if name not in self.names:
            return np.full(len(self.records), "", object)
        at = self.names.index(name)
        cells = [row[at] for _, row in self.records]
        is_plain = is_parquet(self.source) or "%" not in "".join(cells)
        return np.array(cells if is_plain else list(map(unquote, cells)), object)

    def sides(self, field: str) -> Texts:
        """Both SNPs' cells, pair after pair."""
        return np.column_stack([self.column(f"{field}{side}") for side in "12"]).ravel()

    def numbers(self, name: str) -> Floats:
        return np.array(list(map(cache(to_number), self.column(name))), float)

    def take(self, rows: np.ndarray) -> "_Body":
        return replace(self, records=[self.records[at] for at in rows])


def read_pairs(source: Source, found: list[Record], trait: str, is_one_of_many: bool) -> PairList:
    """From its `lines_of_pairs`. Of a table of many traits, only the rows of `trait` are read."""
    titled = (at for at, (_, row) in enumerate(found) if {"snp1", "snp2"} <= set(_names(row)))
    if (header := next(titled, None)) is None:
        return _plain_list(source, found)
    rows = _Body(source, _names(found[header][1]), found[header + 1 :])
    for line, cells in rows.records:
        if len(cells) < len(rows.names) or any(cells[len(rows.names) :]):
            problem = f"has {len(cells)} cells, but the header has {len(rows.names)}"
            raise source.error(f"{problem}. Copy the table again.", line)
    rows, proxy_of = _significant(_of_trait(rows, trait, is_one_of_many))
    if not rows.records:
        raise source.error("has a header but no pairs. Check that the file is complete.")
    variants = _variants(rows)
    effects = rows.numbers("effect") if variants else np.full(len(proxy_of), np.nan)
    ids = rows.sides("snp").reshape(-1, 2)
    return PairList(ids, variants, _codings(rows), effects, proxy_of, *_of_first_round(rows))


def _of_first_round(rows: _Body) -> tuple[Floats | None, Ints | None]:
    tests = np.nan_to_num(rows.numbers("n_tests")).clip(0, 1e18)
    if not tests.any():
        return None, None
    ranks = np.column_stack([rows.numbers("locus1"), rows.numbers("locus2")])
    loci = np.nan_to_num(ranks).clip(0, 1e6).astype(np.int64)
    tiers = np.count_nonzero(loci, axis=1)
    factors = [tests[tiers == tier].max(initial=0) or tests.max() for tier in range(3)]
    return np.array(factors), loci


def _of_trait(rows: _Body, trait: str, is_one_of_many: bool) -> _Body:
    traits = rows.column("trait")
    names = list(dict.fromkeys(traits))
    if names in ([], [""]) or (len(names) == 1 and not is_one_of_many):
        return rows
    if trait in names:
        return rows.take(np.flatnonzero(traits == trait))
    if any(alike := [name.lower() == trait.lower() for name in traits]):
        return rows.take(np.flatnonzero(alike))
    if is_one_of_many:
        raise rows.source.error(
            f"has no pair for the trait '{trait}', only for {listed(names)}. Give the trait the"
            " same name in both cohorts, or pass the pairs table in one trait's folder."
        )
    log.warning(
        f"{rows.source.name}: has no trait '{trait}', so the pairs of all of its traits are"
        f" tested: {listed(names)}"
    )
    return rows


def _significant(rows: _Body) -> tuple[_Body, Ints]:
    """The rows to test and then their proxies, with `PairList.proxy_of`."""
    if "verdict" not in rows.names:
        if "coefficient" in rows.names:
            raise rows.source.error(
                "has no verdict column, so its significant pairs are unknown. Give the support"
                " table of a fit with evidence, the pairs table of a search, or two SNP IDs on each"
                " line."
            )
        return rows, np.full(len(rows.records), -1)
    verdicts = np.array([cell.lower() for cell in rows.column("verdict")], object)
    leads = np.flatnonzero(np.isin(verdicts, SIGNIFICANT))
    if not len(leads):
        raise rows.source.error(
            f"has no significant pair: no verdict is among {', '.join(SIGNIFICANT)}, so there is"
            " nothing to replicate. To test pairs of your choice, list two SNP IDs on each line."
        )
    names = rows.column("snp1") + "*" + rows.column("snp2")
    places = {name: at for at, name in enumerate(names[leads])}
    owners = np.array([places.get(name, -1) for name in rows.column("lead")], np.int64)
    proxies = np.flatnonzero((verdicts == "proxy") & (owners >= 0))
    proxies = proxies[np.argsort(-rows.numbers("neglog10_p")[proxies], kind="stable")]
    return rows.take(np.r_[leads, proxies]), np.r_[np.full(len(leads), -1), owners[proxies]]


def _codings(rows: _Body) -> Ints | None:
    if not {"coding1", "coding2"} <= set(rows.names):
        return None
    named = [cell.lower() for cell in rows.sides("coding")]
    for at, cell in enumerate(named):
        if cell not in CODINGS:
            problem = f"'{cell[:40]}' is no coding. Write one of {', '.join(CODINGS)}."
            raise rows.source.error(problem, rows.records[at // 2][0])
    return np.array(list(map(CODINGS.index, named))).reshape(-1, 2)


def _variants(rows: _Body) -> Variants | None:
    wanted = [f"{field}{side}" for field in _FIELDS for side in "12"]
    lacking = [name for name in wanted if name not in rows.names]
    if lacking and "allele1" in rows.names:
        raise rows.source.error(
            f"lacks the column {lacking[0]}, without which its alleles cannot be matched. Give the"
            " whole table, or only two SNP IDs on each line."
        )
    if lacking:
        return None
    chrom, snp, given, allele, other = map(rows.sides, _FIELDS)
    positions = list(map(cache(to_number), given))
    if None in positions:
        at = positions.index(None)
        problem = f"position '{given[at][:40]}' is not a number. Copy the table again."
        raise rows.source.error(problem, rows.records[at // 2][0])
    return Variants(chrom, snp, np.array(positions).astype(np.int64), allele, other)


def _names(cells: list[str]) -> list[str]:
    return trimmed([cell.lower().lstrip("#") for cell in cells])


def lines_of_pairs(source: Source, known: set[str]) -> list[Record]:
    """`known` holds the cohort's SNP IDs, which show where a line splits."""
    if is_parquet(source):
        return records.parquet_records(source)
    lines = source.lines()
    head = [line for line in lines[:1000] if line.strip()]

    def merit(separator: str) -> tuple[int, int]:
        rows = [split_line(line, separator) for line in head]
        cells = (cell for row in rows for cell in row)
        whole = sum(cell in known or cell.lower() in ("snp1", "snp2") for cell in cells)
        return whole, sum(len(row) > 1 for row in rows)

    rows = records.text_records(source, lines, max(SEPARATORS, key=merit))
    return [row for row in rows if not row[1][0].startswith("#") or "snp2" in _names(row[1])]


def _plain_list(source: Source, rows: list[Record]) -> PairList:
    pairs = []
    for line, cells in rows[is_parquet(source) :]:
        if len(ids := [cell for cell in cells if cell]) != 2:
            raise source.error(
                "does not hold two SNP IDs. List a pair on each line, or give the pairs or support"
                " table that whinter wrote.",
                line,
            )
        pairs.append(ids)
    if not pairs:
        raise source.error("lists no pair. Write two SNP IDs on each line.")
    unknown = np.full(len(pairs), np.nan)
    return PairList(np.array(pairs, object), None, None, unknown, np.full(len(pairs), -1))
