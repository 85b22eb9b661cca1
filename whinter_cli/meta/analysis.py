"""`whinter meta`: from the cohorts' result folders to one table, with no genotypes."""

from pathlib import Path

import numpy as np

from whinter_cli.arrays import Flags, Floats, Ints, Texts
from whinter_cli.association import constants
from whinter_cli.association.testing.tails import neglog10_p, p_of, z_of
from whinter_cli.association.verdicts import needed_beside_curve, verdicts_of
from whinter_cli.genetics.codings import CODINGS, codings_of, effects_per_allele
from whinter_cli.io.results.columns import Columns
from whinter_cli.io.results.destination import destination
from whinter_cli.io.results.manifest import GXE, META
from whinter_cli.io.results.result import Result
from whinter_cli.meta import first_round
from whinter_cli.meta.cohorts import family_used, open_results, require_comparable
from whinter_cli.meta.combining import combine, combine_jointly, summed_deviates
from whinter_cli.meta.gathering import Gathered, gather_exposures, gather_pairs
from whinter_cli.runtime.progress import counted, listed
from whinter_cli.settings.analysis import MOST_DRAWN, MOST_NAMED, SIGNIFICANT, RunOptions


def meta(
    given: list[Path | Result], alpha: float, out: Path | None, run: RunOptions, command: str
) -> Result:
    folders = open_results(given)
    is_gxe = folders[0].kind == GXE
    names = ["exposures", "cohorts"] if is_gxe else ["pairs", "cohorts", "wanted"]
    with destination(out, META, names, run) as target:
        require_comparable(folders)
        facts = [folder.manifest["evidence"] for folder in folders]
        tests = max(fact["tests"] if is_gxe else fact["tier_factors"][0] for fact in facts)
        gathered = (gather_exposures if is_gxe else gather_pairs)(folders)
        distance = 1000 * max(fact["linked_kb"] for fact in facts)
        result = _Combination(gathered, tests, alpha, distance)
        tables = {names[0]: result.table(), "cohorts": result.by_cohort(folders)}
        cohorts = counted(len(folders), "cohort")
        summary = [f"Combined {cohorts}, at a family-wise error of {alpha:g}.", *result.lines()]
        if not is_gxe:
            is_wanted = first_round.could_pass(gathered, folders, result.needed)
            tables["wanted"] = result.wanted(is_wanted)
            is_open = is_wanted & result.is_incomplete
            wanted = out / f"wanted.{run.format}" if out else "wanted"
            summary += first_round.advice(folders, result.needed, is_open, wanted)
        first = folders[0].manifest
        details = {
            "command": command,
            "options": {"alpha": alpha, "format": run.format},
            "trait": first["trait"],
            "family": family_used(first),
            "cohorts": [
                {"folder": str(folder.name), "samples": folder.manifest["samples"]["kept"]}
                for folder in folders
            ],
            "tests": tests,
            "summary": summary,
        }
        return target.receive(Result(META, details, tables))


class _Combination:
    def __init__(self, gathered: Gathered, tests: float, alpha: float, distance: float):
        self._gathered = gathered
        self._tests = tests
        self._distance = distance
        self.needed = z_of(alpha / tests)
        self._combined = combine(gathered["effect"], gathered["se"], gathered["z"])
        self._z = self._deviates("z")
        is_listed = gathered.by_cohort(np.ones(len(gathered.terms)), 0.0) > 0
        is_unlisted = (gathered.could_test & ~is_listed).any(axis=1)
        self.is_incomplete = is_unlisted & (not gathered.exposures)
        self._order = np.argsort(-self._z, kind="stable")
        self._leads, self._lead = self._clump()
        self._z_scale = self._deviates("z_scale")
        self._verdict = self._verdicts()

    def _deviates(self, name: str) -> Floats:
        gathered = self._gathered
        z = combine(gathered["effect"], gathered["se"], gathered[name]).z
        if not gathered.exposures:
            return z
        df = gathered["df"]
        return np.where((df > 1).any(axis=1), summed_deviates(gathered[name], df), z)

    def _clump(self) -> tuple[Ints, Ints]:
        """With no genotypes, a row tags a lead if its SNPs are within the reach of LD."""
        gathered = self._gathered
        snps = gathered.snps
        lead = np.full(len(snps), -1)
        leads = []
        is_passing = (self._z >= self.needed) & ~self.is_incomplete
        passing = self._order[is_passing[self._order]]
        while len(passing):
            leads.append(best := passing[0])
            orders = (snps[best], snps[best][::-1])
            near = [gathered.aligned.are_near(snps, order, self._distance) for order in orders]
            tags: Flags = np.min(near, axis=2).max(axis=0)
            if gathered.exposures:
                tags &= gathered.keys[:, 0] == gathered.keys[best, 0]
            lead[tags & (lead < 0)] = best
            passing = passing[~tags[passing]]
        lead[leads] = -1
        return np.array(leads, np.int64), lead

    def _verdicts(self) -> Texts:
        gathered = self._gathered
        leads = self._leads

        def in_any(values: np.ndarray) -> Flags:
            return np.sum(gathered.by_cohort(values)[leads] > 0, axis=1) > 0

        is_scale = self._z_scale[leads] < needed_beside_curve(self._z[leads], self.needed)
        is_scale |= in_any(gathered.rows["is_scale"])
        is_linked = in_any(gathered.rows["is_linked"])
        if not gathered.exposures:
            aligned = gathered.aligned
            first, second = gathered.snps[leads].T
            is_linked |= aligned.are_near(first, second, self._distance)
            is_linked |= in_any(gathered.rows["r2"] >= constants.TAGGING_R2)
            is_unplaced = np.minimum(aligned.chromosomes[first], aligned.chromosomes[second]) < 0
            is_linked |= is_unplaced & (self._distance > 0)
        verdict = verdicts_of(self._z, self._lead >= 0, leads, is_scale, is_linked)
        verdict[self.is_incomplete] = "incomplete"
        return verdict

    def _name(self, row: int) -> str:
        gathered = self._gathered
        name = "*".join(gathered.aligned.snps.variants.snp[gathered.snps[row]])
        exposures = gathered.exposures
        return f"{name} by {exposures[gathered.keys[row, 0]]}" if exposures else name

    def _terms(self, rows: Ints) -> Columns:
        gathered = self._gathered
        snps = gathered.snps[rows]
        if gathered.exposures:
            exposures = np.array(gathered.exposures, object)[gathered.keys[rows, 0]]
            return {"exposure": exposures, **gathered.aligned.columns(snps[:, 0])}
        codings = np.array(CODINGS, object)[codings_of(gathered.keys[rows])]
        first, second = (gathered.aligned.columns(snps[:, at], str(at + 1)) for at in (0, 1))
        return {**first, **second, "coding1": codings[:, 0], "coding2": codings[:, 1]}

    def table(self) -> Columns:
        gathered = self._gathered
        combined = self._combined
        lead = np.full(len(self._z), None)
        for row in self._leads:
            is_proxy = (self._lead == row) & (self._verdict == "proxy")
            lead[is_proxy] = self._name(row).partition(" by ")[0]
        effects = gathered["effect"]
        signs = np.select([effects > 0, effects < 0, effects == 0], [b"+", b"-", b"0"], b"?")
        figures = {
            "effect": combined.effect,
            "se": combined.se,
            "p": p_of(self._z),
            "p_adjusted": np.minimum(p_of(self._z) * self._tests, 1.0),
            "verdict": self._verdict,
            "lead": lead,
            "n_cohorts": np.sum(~np.isnan(gathered["z"]), axis=1),
            "direction": signs.view(f"S{signs.shape[1]}")[:, 0].astype(str).astype(object),
            "i2": combined.i2,
            "p_heterogeneity": combined.p_heterogeneity,
            "neglog10_p": neglog10_p(self._z),
            "p_scale": np.where(np.isin(self._verdict, SIGNIFICANT), p_of(self._z_scale), np.nan),
        }
        if gathered.exposures:
            names = ("effect", "se", "main_effect", "main_se", "covariance")
            *main, joint = combine_jointly(*(gathered[name] for name in names)).T
            figures |= dict(zip(names[2:], main, strict=True)) | {"p_joint": p_of(joint)}
        else:
            figures["effect_per_allele"] = effects_per_allele(combined.effect, gathered.keys)
        ordered = {name: column[self._order] for name, column in figures.items()}
        return self._terms(self._order) | ordered

    def wanted(self, is_wanted: Flags) -> Columns:
        """With no verdict and no effect, so that --pairs takes every row as it is."""
        rows = self._order[is_wanted[self._order]]
        return self._terms(rows) | {"n_tests": np.full(len(rows), int(np.ceil(self._tests)))}

    def by_cohort(self, folders: list[Result]) -> Columns:
        """For a forest plot of each finding, with the combined row last."""
        leads = self._leads[:MOST_DRAWN]
        names = [*(str(folder.name) for folder in folders), "combined"]
        terms = [self._name(row) for row in leads for _ in names]
        table: Columns = {"name": terms, "folder": names * len(leads)}
        for name, combined in (("effect", self._combined.effect), ("se", self._combined.se)):
            table[name] = np.column_stack([self._gathered[name][leads], combined[leads]]).ravel()
        return table

    def lines(self) -> list[str]:
        lines = []
        for verdict in SIGNIFICANT:
            rows = self._leads[self._verdict[self._leads] == verdict]
            adjusted = zip(rows, p_of(self._z[rows]) * self._tests, strict=True)
            if named := [f"{self._name(row)} (adjusted p {p:.1e})" for row, p in adjusted]:
                shown = listed(named, MOST_NAMED, None)
                lines.append(f"{counted(len(named), 'row')} with the verdict {verdict}: {shown}.")
        return lines or ["No row that every cohort has tested is significant."]
