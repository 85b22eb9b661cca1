"""HapMap text, as TASSEL and GAPIT write it: eleven columns about a SNP, and then its calls."""

from collections import Counter

from whinter_cli.io.genotypes.locating import refuse_other_content
from whinter_cli.io.genotypes.matrix import MatrixFile

FIXED_COLUMNS = 11


class HapMapFile(MatrixFile):
    """Of two alleles, the second in the alleles column is counted."""

    option = "hapmap"

    def _leading_columns(self) -> tuple[int, int]:
        if len(self._titles) <= FIXED_COLUMNS or not self._titles[1].startswith("allele"):
            refuse_other_content(self.prefix, "--hapmap")
            raise self._grid.error(
                "is no HapMap header, which starts with rs#, alleles, chrom and pos, and has the"
                " samples from its twelfth column on. Export the file again.",
                self._grid.line,
            )
        # Only the first four say anything that is needed.
        self._titles[:4] = "rs", "alleles", "chrom", "pos"
        self._titles[4:FIXED_COLUMNS] = [""] * (FIXED_COLUMNS - 4)
        return 0, FIXED_COLUMNS

    def _has_bases(self, sizes: Counter[str]) -> bool:
        return True
