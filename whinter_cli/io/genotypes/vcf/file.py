"""A VCF or BCF file. It is parsed once into a nameless temporary file, which is read in blocks."""

import logging
from collections.abc import Iterator
from itertools import islice

import numpy as np

from whinter_cli.arrays import Ints
from whinter_cli.errors import InputError
from whinter_cli.genetics.cohort import ANY_OTHER_ALLELE
from whinter_cli.genetics.dosages import Quality
from whinter_cli.genetics.genotypes import Genotypes
from whinter_cli.io.genotypes import source
from whinter_cli.io.genotypes.plink_text import declared_autosomes
from whinter_cli.io.genotypes.vcf.binary import BinaryRecords
from whinter_cli.io.genotypes.vcf.calls import Caller, Halved, ScaleError
from whinter_cli.io.genotypes.vcf.records import VcfRecord
from whinter_cli.io.genotypes.vcf.scratch import ScratchFile
from whinter_cli.io.genotypes.vcf.stream import open_vcf
from whinter_cli.io.genotypes.vcf.text import TextRecords
from whinter_cli.settings.data import GenotypeFiles

log = logging.getLogger(__name__)


class VcfFile(source.SingleFile):
    option = "vcf"

    def __init__(self, given: str, files: GenotypeFiles):
        super().__init__(given)
        self._parse(files.hard_call_threshold, Halved.ALL_HAPLOIDS)

    def packed(self, variants: Ints, samples: Ints) -> Genotypes:
        count = len(self.roster.samples)
        stride = 16 * -(-count // 64)
        rows = source.read_rows(self._spool.descriptor(), 0, stride, variants, stride)
        bits = rows.view(np.uint64).reshape(len(rows), 2, stride // 16)
        return Genotypes(bits, count).of_samples(samples)

    def _parse(self, threshold: float, halved: Halved) -> None:
        try:
            with open_vcf(self.path) as (header, stream):
                self.roster = source.named_roster(self.prefix, header.samples)
                reader = (BinaryRecords if header.binary else TextRecords)(self.path, header)
                caller = Caller(header, threshold, halved)
                listed = self._spool_calls(reader.records(stream), caller)
        except ScaleError as error:
            # The scale is the whole file's, so the earlier records were misread.
            if error.halved == Halved.NONE:
                log.info("%s: its haploids' dosages run from 0 to 2", self.path)
            return self._parse(threshold, error.halved)
        self.variants = listed.variants(declared_autosomes("\n".join(header.meta)))
        if not np.isnan(caller.polyploid_frequency).all():
            self.polyploid_frequency = np.array(caller.polyploid_frequency)
        caller.warn(self.path)

    def _spool_calls(self, records: Iterator[VcfRecord], caller: Caller) -> source.VariantList:
        self._spool = ScratchFile(self.path)
        listed = source.VariantList()
        qualities = []

        def called(record: VcfRecord) -> tuple[np.ndarray, Quality | None]:
            site = record.site
            listed.add(site.chrom, site.snp, site.pos, _alt_column(site.alts), site.ref)
            return caller.call(record)

        size = max(source.DOSAGE_CELLS // len(self.roster.samples), 1)
        while block := list(map(called, islice(records, size))):
            calls = np.array([record for record, _ in block])
            self._spool.append(Genotypes.from_calls(calls).bits.tobytes())
            qualities.append(Quality.of_hard_calls(len(block)))
            for at, (_, quality) in enumerate(block):
                if quality:
                    qualities[-1].record(at, quality)
        if not qualities:
            raise InputError(f"{self.path}: lists no SNPs. Check that it was written completely.")
        self.quality = Quality.concatenate(qualities)
        return listed


def _alt_column(alts: list[str]) -> str:
    """A gVCF's stand-in for other alleles does not make a SNP multiallelic."""
    named = [alt for alt in alts if alt not in ANY_OTHER_ALLELE]
    return ",".join(named or alts[:1]) or "."
