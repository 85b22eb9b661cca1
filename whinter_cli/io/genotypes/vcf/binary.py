"""The records of a BCF."""

import struct
from collections.abc import Iterator
from typing import IO

from whinter_cli.errors import InputError
from whinter_cli.io.genotypes.vcf.records import RecordReader
from whinter_cli.io.genotypes.vcf.stream import read_exactly

#: The lengths of a record's two parts.
_LENGTHS = struct.Struct("<II")
#: Its contig's number, and after four other words, its numbers of samples and of fields.
_START = struct.Struct("<i16xI")
_SAMPLES_MASK = 0xFFFFFF


class BinaryRecords(RecordReader):
    unit = "record"

    def preamble(self) -> bytes:
        return self.header.binary

    def vetted(self, stream: IO[bytes]) -> Iterator[tuple[int, None, bytes]]:
        declared = {own.get("ID"): own.get("IDX") for own in self.header.declared("contig")}
        contigs = {index or str(at) for at, index in enumerate(declared.values())}
        number = 0
        while first := stream.read(1):
            number += 1
            lengths = first + read_exactly(stream, _LENGTHS.size - 1)
            data = read_exactly(stream, sum(_LENGTHS.unpack(lengths)))
            contig, counts = _START.unpack_from(data.ljust(_START.size))
            if str(contig) not in contigs or counts & _SAMPLES_MASK != len(self.header.samples):
                raise InputError(
                    f"{self.place(number)}: is damaged, or its contig or samples are not the"
                    " header's. Copy the file again, and join files with bcftools concat."
                )
            yield number, None, lengths + data
