"""An exposure that varies among a sample's records."""

import numpy as np
import pytest
import statsmodels.api as sm
from cohorts import make_families, make_unrelated

import whinter_cli as wh

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


class Clinic:
    def __init__(self, visits, seed=0, cohort=None):
        self.cohort = (cohort or make_unrelated(len(visits), 60, seed)).write("c")
        self.random = np.random.default_rng(seed)
        self.owners = np.arange(len(visits)).repeat(visits)
        self.visit = np.arange(len(self.owners)) - np.searchsorted(self.owners, self.owners)
        self.age = self.random.uniform(-1.5, 1.5, len(visits))[self.owners] + 0.3 * self.visit

    def snp(self, number):
        counts = self.cohort.counts[:, number]
        return ((counts - counts.mean()) / counts.std())[self.owners]

    def lasting(self):
        return self.random.normal(size=len(self.cohort.y))[self.owners]

    def noise(self):
        return self.random.normal(size=len(self.owners))

    def rows(self, y, **exposures):
        ids = [self.cohort.ids[owner][1] for owner in self.owners]
        frame = {"IID": ids, "visit": self.visit, "y": y, **exposures}
        names = list(exposures)
        given = {"pheno": frame, "covar": frame, "covar_name": names, "exposure": names}
        found = wh.gxe(bed="c", pheno_name="y", records="visit", **given)
        return found.tables["exposures"].to_pylist()

    def findings(self, y, **exposures):
        rows = [
            row for row in self.rows(y, **exposures) if row["verdict"] in ("interaction", "scale")
        ]
        return {(row["exposure"], row["snp"], row["verdict"]) for row in rows}


def test_the_effect_is_that_of_a_mixed_model():
    clinic = Clinic(np.arange(500) % 4 + 1)
    y = clinic.lasting() + 0.25 * clinic.snp(3) * clinic.age + 0.7 * clinic.noise()
    row = clinic.rows(y, age=clinic.age)[0]
    count = clinic.cohort.counts[clinic.owners, 3]
    design = np.column_stack([np.ones(len(y)), clinic.age, count, count == 1, count * clinic.age])
    fit = sm.MixedLM(y, design, clinic.owners).fit()
    assert row["snp"] == "rs3"
    assert row["effect"] == pytest.approx(fit.fe_params[-1], rel=0.02)
    assert row["se"] == pytest.approx(fit.bse_fe[-1], rel=0.12)


def test_a_few_second_visits_do_not_lose_what_first_visits_show():
    clinic = Clinic(1 + (np.arange(1500) < 75))
    y = clinic.lasting() + 0.25 * clinic.snp(3) * clinic.age + 0.5 * clinic.noise()
    assert clinic.findings(y, age=clinic.age) == {("age", "rs3", "interaction")}


def test_exposures_compete():
    clinic = Clinic(np.full(1200, 4))
    drug = 1.0 * (clinic.visit >= clinic.random.integers(1, 6, 1200)[clinic.owners])
    years = clinic.visit + 0.1 * clinic.noise()
    y = clinic.lasting() - drug * (1 + 0.3 * clinic.snp(3)) + 0.5 * clinic.noise()
    assert clinic.findings(y, years=years, drug=drug) == {("drug", "rs3", "interaction")}


def test_a_rate_of_decline_is_no_curve():
    clinic = Clinic(np.full(1200, 5))
    rate = 0.3 + 0.2 * (0.25 * clinic.snp(3) + clinic.lasting())
    y = 0.25 * clinic.lasting() - 2 * rate * clinic.visit + 0.4 * clinic.noise()
    assert clinic.findings(y, years=2.0 * clinic.visit) == {("years", "rs3", "interaction")}


def test_one_locus_on_a_curved_scale_is_told_from_an_interaction():
    clinic = Clinic(np.full(1200, 4))
    logs = 0.7 * clinic.lasting() + 0.6 * clinic.snp(3) + 0.7 * clinic.age + 0.5 * clinic.noise()
    assert clinic.findings(np.exp(0.5 * logs), age=clinic.age) == {("age", "rs3", "scale")}


def test_responses_that_relatives_share_are_no_findings():
    found = 0
    for seed in range(4):
        clinic = Clinic(np.full(600, 3), seed, make_families(30, 20, 800, seed, effect=0))
        slopes = clinic.random.normal(size=30).repeat(20)[clinic.owners]
        y = 0.5 * slopes * clinic.visit + clinic.noise()
        found += len(clinic.findings(y, years=1.0 * clinic.visit))
    assert found <= 1
