"""A record's calls, from each sample's DS or HDS, or else its GP, or else its GT."""

import logging
from collections import Counter
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from whinter_cli.arrays import Bytes, Calls, Flags, Singles
from whinter_cli.genetics.chromosomes import chromosome_namer
from whinter_cli.genetics.cohort import ANY_OTHER_ALLELE
from whinter_cli.genetics.dosages import Quality, call_dosages, expected_dosages
from whinter_cli.io.genotypes.vcf.records import VcfRecord
from whinter_cli.io.genotypes.vcf.stream import Header
from whinter_cli.runtime.jit import kernel
from whinter_cli.runtime.progress import counted

log = logging.getLogger(__name__)

#: What cyvcf2 gives for an allele beyond a sample's ploidy.
NO_ALLELE = -2
#: By how much rounding may take a dosage or a probability out of its range.
SLACK = 0.01
#: Negative still when the other allele's copy is added.
_UNCALLED = -2
DOSAGE_FIELDS = ("DS", "HDS", "GP")


class Halved(IntEnum):
    """The samples whose DS a file gives from 0 to 1. Its header does not say."""

    NONE = 0
    CALLED_HAPLOIDS = 1
    #: Also those with a lone . for GT, which some programs write whatever the ploidy.
    ALL_HAPLOIDS = 2


class ScaleError(Exception):
    """A dosage shows that fewer samples are halved than was assumed."""

    def __init__(self, halved: Halved):
        self.halved = halved


@dataclass(frozen=True)
class _HardCalls:
    calls: Calls
    #: Where GT has one allele, or is a lone dot.
    is_single: Flags


class Caller:
    """Counts the first ALT allele, as if `bcftools norm -m-` had split the record."""

    def __init__(self, header: Header, threshold: float, halved: Halved):
        self._samples = len(header.samples)
        self._threshold = threshold
        self._halved = halved
        declared = {declared.get("ID"): declared for declared in header.declared("FORMAT")}
        self._ds_has_ref = declared.get("DS", {}).get("Number") == "R"
        self._name_chromosome = chromosome_namer([], join_par=False)
        #: As in `GenotypeSource`, for each record so far.
        self.polyploid_frequency: list[float] = []
        self._without_calls = 0
        self._unread = 0
        self._ignored: Counter[str] = Counter()

    def call(self, record: VcfRecord) -> tuple[Calls, Quality | None]:
        """The quality is None for a record of hard calls."""
        fields = record.cells.FORMAT
        self.polyploid_frequency.append(np.nan)
        if not {"GT", *DOSAGE_FIELDS} & set(fields):
            self._without_calls += 1
            if self._without_calls == len(self.polyploid_frequency):
                remedy = "Export genotypes or dosages"
                self._fault = record.fault("has none of GT, DS and GP", remedy)
        hard = self._genotypes(record)
        if set(fields).isdisjoint(DOSAGE_FIELDS) or not np.isnan(self.polyploid_frequency[-1]):
            return self._without_unread(record, hard.calls), None
        ploidy = self._ploidy(record, hard)
        dosages = np.full(self._samples, np.nan, np.float32)
        if "DS" in fields:
            self._add_dosages(record, hard, ploidy, dosages)
        elif "HDS" in fields:
            self._add_haplotype_dosages(record, ploidy, dosages)
        if "GP" in fields and np.isnan(dosages).any():
            self._add_probabilities(record, ploidy, dosages)
        dosages = np.where(np.isnan(dosages), hard.calls, dosages)
        calls, quality = call_dosages(dosages[None], ploidy[None], self._threshold)
        return calls[0], quality

    def warn(self, file: object) -> None:
        if self._without_calls == len(self.polyploid_frequency):
            raise self._fault
        if self._without_calls:
            records = counted(self._without_calls, "record")
            log.warning("%s: %s with none of GT, DS and GP, and so with no call", file, records)
        if self._unread:
            log.warning(
                f"{file}: {counted(self._unread, 'call')} of 0/0 had a depth of 0, which is how"
                " some callers write no call. Those are read as missing calls."
            )
        for field, count in self._ignored.items():
            log.warning(
                f"{file}: at {counted(count, 'SNP')}, the values of {field} do not fit the alleles,"
                f" so it is not used there. {_splitting_advice(field)}."
            )

    def _genotypes(self, record: VcfRecord) -> _HardCalls:
        hard = _HardCalls(np.full(self._samples, -1, np.int8), np.zeros(self._samples, bool))
        if "GT" not in record.cells.FORMAT:
            return hard
        try:
            alleles = record.cells.genotype.array()
        except Exception:  # cyvcf2 raises the base class.
            raise record.fault("has a GT that cannot be read") from None
        if not _count_alleles(alleles, _copies(record.site.alts), hard.calls, hard.is_single):
            raise record.fault("has a call of an allele that it does not list")
        # The last column is the phase.
        if alleles.shape[1] > 3 and np.any(alleles[:, 2] != NO_ALLELE):
            self._count_polyploids(alleles[:, :-1], hard.calls)
        return hard

    def _count_polyploids(self, alleles: np.ndarray, calls: Calls) -> None:
        ploidy = np.sum(alleles != NO_ALLELE, axis=1)
        is_called = np.sum(alleles >= 0, axis=1) == ploidy
        if np.any(is_called & (ploidy > 2)):
            copies = np.sum(alleles == 1, axis=1)
            calls[:] = np.where(is_called, np.sign(copies) + (copies == ploidy), -1)
            self.polyploid_frequency[-1] = copies[is_called].sum() / ploidy[is_called].sum()
        else:
            calls[~is_called] = -1

    def _without_unread(self, record: VcfRecord, calls: Calls) -> Calls:
        """Some releases of GATK write 0/0 where a sample has no reads."""
        field = next((name for name in ("DP", "AD") if name in record.cells.FORMAT), None)
        depths = _numbers(record, field) if field else None
        if depths is None:
            return calls
        is_unread = (calls == 0) & (depths[:, 0] == 0) & ~(depths > 0).any(axis=1)
        self._unread += int(is_unread.sum())
        return np.where(is_unread, np.int8(-1), calls)

    def _ploidy(self, record: VcfRecord, hard: _HardCalls) -> Bytes:
        is_haploid = hard.is_single & (hard.calls >= 0)
        if self._halved != Halved.CALLED_HAPLOIDS and (
            is_haploid.any() or self._name_chromosome(record.site.chrom) in ("X", "Y", "MT")
        ):
            is_haploid = hard.is_single
        return np.uint8(2) - is_haploid

    def _add_dosages(
        self, record: VcfRecord, hard: _HardCalls, ploidy: Bytes, dosages: Singles
    ) -> None:
        alts = max(len(record.site.alts), 1)
        values = self._per_sample(record, "DS", [alts + self._ds_has_ref])
        if values is None:
            return
        dosages[:] = values[:, int(self._ds_has_ref)]
        if np.any((dosages < -SLACK) | (dosages > 2 + SLACK)):
            raise record.fault("has a dosage outside 0 to 2")
        if self._halved and (is_haploid := ploidy == 1).any():
            if (beyond := is_haploid & (dosages > 1 + SLACK)).any():
                is_called = (hard.calls[beyond] >= 0).any()
                raise ScaleError(Halved.NONE if is_called else Halved.CALLED_HAPLOIDS)
            dosages[is_haploid] *= 2

    def _add_haplotype_dosages(self, record: VcfRecord, ploidy: Bytes, dosages: Singles) -> None:
        """Minimac gives one for each of a sample's haplotypes."""
        values = self._per_sample(record, "HDS", [1, 2]) if len(record.site.alts) == 1 else None
        if values is None:
            return
        if np.any((values < -SLACK) | (values > 1 + SLACK)):
            raise record.fault("has a haplotype's dosage outside 0 to 1")
        haplotypes = np.sum(~np.isnan(values), axis=1)
        ploidy[haplotypes == 1] = 1
        dosages[:] = 2 * np.nansum(values, axis=1) / np.where(haplotypes, haplotypes, np.nan)

    def _add_probabilities(self, record: VcfRecord, ploidy: Bytes, dosages: Singles) -> None:
        alleles = max(len(record.site.alts), 1) + 1
        genotypes = alleles * (alleles + 1) // 2
        # With only haploids, there is a value for each allele.
        values = self._per_sample(record, "GP", [genotypes, alleles])
        if values is None:
            return
        if np.any(values < -SLACK):
            raise record.fault("has a negative GP", "Give probabilities, and not their logarithms")
        if np.any(values > 1 + SLACK):
            # Up to version 4.2, the standard has GP phred-scaled.
            values[:] = 10 ** (-values / 10)
        lacking = np.isnan(dosages) & ~np.isnan(values[:, :alleles]).any(axis=1)
        ploidy[lacking] = np.where(np.isnan(values[lacking, alleles:]).all(axis=1), 1, 2)
        dosages[lacking] = expected_dosages(values[lacking], alleles, ploidy[lacking])

    def _per_sample(self, record: VcfRecord, field: str, widths: list[int]) -> Singles | None:
        """None if no value is given, or if it cannot be told which allele each is of."""
        if (values := _numbers(record, field)) is None:
            problem = f"has a {field} that the header does not declare as a number"
            raise record.fault(problem, "Correct the header")
        if np.isnan(values).all():
            return None
        if values.shape[1] in widths:
            return values
        if len(record.site.alts) < 2:
            if "GT" not in record.cells.FORMAT:
                given = f"{counted(values.shape[1], 'value')} of {field}"
                problem = f"has {given} for a sample, which do not fit its alleles, and no GT"
                raise record.fault(problem, _splitting_advice(field))
            self._ignored[field] += 1
        return None


def _splitting_advice(field: str) -> str:
    number = "A" if field == "DS" else "G"
    return f"Declare {field} with Number={number} before bcftools norm -m- splits the records"


def _copies(alts: list[str]) -> Calls:
    """Of the first ALT in each allele."""
    copies = [_UNCALLED if alt in ANY_OTHER_ALLELE else at == 0 for at, alt in enumerate(alts)]
    return np.array([0, *copies], np.int8)


@kernel("b1(i2[:,::1], i1[::1], i1[::1], b1[::1])")
def _count_alleles(alleles: np.ndarray, copies: Calls, calls: Calls, is_single: Flags) -> bool:
    """A haploid call counts double, as in PLINK, and a half call is missing.

    Returns whether the record lists every allele that is called.
    """
    for sample in range(len(calls)):
        is_single[sample] = alleles.shape[1] < 3 or alleles[sample, 1] == NO_ALLELE
        first = alleles[sample, 0]
        second = first if is_single[sample] else alleles[sample, 1]
        if max(first, second) >= len(copies):
            return False
        if min(first, second) >= 0:
            calls[sample] = max(copies[first] + copies[second], -1)
    return True


def _numbers(record: VcfRecord, field: str) -> Singles | None:
    """(sample, value), NaN where there is none. Only in a BCF can the type be other than Float."""
    if (values := record.cells.format(field, float)) is not None:
        # htslib's NaN is a signalling one, of which arithmetic would warn.
        return np.where(np.isfinite(values), values, np.float32(np.nan))
    if (values := record.cells.format(field, int)) is not None:
        return np.where(values >= 0, values, np.nan).astype(np.float32)
    return None
