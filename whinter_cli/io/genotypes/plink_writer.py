"""Writes a PLINK fileset block by block."""

from typing import IO

import numpy as np

from whinter_cli.arrays import Calls
from whinter_cli.genetics.cohort import Samples, Variants
from whinter_cli.io.genotypes.plink import MAGIC

# The two bits for 0, 1 and 2 copies of the first allele, and for a missing call (-1).
_CODES = np.array([3, 2, 0, 1], np.uint8)


class FilesetWriter:
    def __init__(self, files: list[IO[bytes]], samples: Samples):
        self._bed, self._bim, fam = files
        self._bed.write(MAGIC)
        fam.write("".join(f"{fid} {iid} 0 0 0 -9\n" for fid, iid in samples.ids()).encode())

    def write(self, variants: Variants, calls: Calls) -> None:
        codes = np.pad(_CODES[calls], ((0, 0), (0, -calls.shape[1] % 4)))
        packed = codes[:, ::4] | codes[:, 1::4] << 2 | codes[:, 2::4] << 4 | codes[:, 3::4] << 6
        self._bed.write(packed.tobytes())
        rows = zip(*(column.tolist() for column in variants.columns()), strict=True)
        lines = (f"{c}\t{snp}\t0\t{pos}\t{a}\t{b}\n" for c, snp, pos, a, b in rows)
        self._bim.write("".join(lines).encode())
