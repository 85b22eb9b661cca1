import numpy as np
import pytest
from bed_reader import open_bed
from dense_models import kinship
from running import whinter


def test_simulated_sibs_share_half_their_genome():
    whinter("simulate --samples 200 --snps 3000 --sibship 4 --populations 1 --out s")
    counts = open_bed("s.bed").read()
    k, family = kinship(counts[:, np.nanstd(counts, axis=0) > 0.4]), np.arange(200) // 4
    are_sibs = (family[:, None] == family) & ~np.eye(200, dtype=bool)
    assert k[are_sibs].mean() == pytest.approx(0.5, abs=0.05)
    assert abs(k[family[:, None] != family].mean()) < 0.02
