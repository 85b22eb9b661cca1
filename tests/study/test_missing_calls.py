import numpy as np
from cohorts import make_cohort
from running import whinter


def test_mind_is_advised_only_if_it_leaves_most_samples():
    cohort = make_cohort(60, 60, seed=1, missing=0)
    for sparse, is_advised in ((5, True), (50, False)):
        cohort.counts[:sparse, 3:33] = np.nan
        cohort.write("c")
        log = whinter("preprocess --bed c --pcs 0 --out d --force").err
        assert f"missing in {sparse} samples" in log
        assert ("--mind" in log) == is_advised
