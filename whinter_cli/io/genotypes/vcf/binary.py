"""The records of a BCF."""

import struct
from collections.abc import Iterator
from functools import cached_property
from typing import IO, Any

from whinter_cli.errors import InputError
from whinter_cli.io.genotypes.vcf.records import FIELDS, RecordReader, Site
from whinter_cli.io.genotypes.vcf.stream import read_exactly

#: The lengths of a record's two parts: its site, and its samples' fields.
_LENGTHS = struct.Struct("<II")
#: Its contig's number, and after four other words, its numbers of samples and of fields.
_START = struct.Struct("<i16x3sB")
#: The size of a value, by the code of its type. Code 0 is for no value, and 7 for a character.
_NUMBER_BYTES = {1: 1, 2: 2, 3: 4, 5: 4}
_VALUE_BYTES = _NUMBER_BYTES | {0: 0, 7: 1}
#: In place of a count, this says that the count follows.
_MANY = 15


class BinaryRecords(RecordReader[list[bool]]):
    """A note says which of a record's fields are stored as numbers."""

    unit = "record"

    def preamble(self) -> bytes:
        return self.header.binary

    def vetted(self, stream: IO[bytes]) -> Iterator[tuple[int, list[bool], bytes]]:
        declared = {each.get("ID"): each.get("IDX") for each in self.header.declared("contig")}
        contigs = {index or str(at) for at, index in enumerate(declared.values())}
        number = 0
        while first := stream.read(1):
            number += 1
            lengths = first + read_exactly(stream, _LENGTHS.size - 1)
            site, cells = (read_exactly(stream, length) for length in _LENGTHS.unpack(lengths))
            try:
                are_numbers = self._check(site, cells, contigs)
            except (ValueError, LookupError, struct.error):
                raise InputError(
                    f"{self.place(number)}: is damaged, or its contig or samples are not the"
                    " header's. Copy the file again, and join files with bcftools concat."
                ) from None
            yield number, are_numbers, lengths + site + cells

    def site(self, note: list[bool], cells: Any) -> Site:
        for name, is_number in zip(cells.FORMAT, note, strict=True):
            # Asked for such a field, htslib would exit without a word.
            if name in self._numeric_fields and not is_number:
                raise ValueError(name)
        return Site(cells.CHROM, cells.ID or ".", cells.POS, cells.REF, cells.ALT)

    @cached_property
    def _numeric_fields(self) -> set[str]:
        declared = self.header.declared("FORMAT")
        texts = {each.get("ID") for each in declared if each.get("Type") in ("String", "Character")}
        return {name for name in FIELDS if name == "GT" or name not in texts}

    def _check(self, site: bytes, cells: bytes, contigs: set[str]) -> list[bool]:
        contig, count, fields = _START.unpack_from(site)
        samples = int.from_bytes(count, "little")
        if str(contig) not in contigs or samples != len(self.header.samples):
            raise ValueError
        are_numbers = []
        at = 0
        for _ in range(fields):
            _, at = _integer(cells, at)  # The field's key.
            values, kind = divmod(cells[at], 16)
            values, at = _integer(cells, at + 1) if values == _MANY else (values, at + 1)
            are_numbers.append(values > 0 and kind in _NUMBER_BYTES)
            at += samples * values * _VALUE_BYTES[kind]
        return are_numbers


def _integer(data: bytes, at: int) -> tuple[int, int]:
    """The one that follows its type at `at`, and where it ends."""
    end = at + 1 + _NUMBER_BYTES[data[at] % 16]
    return int.from_bytes(data[at + 1 : end], "little"), end
