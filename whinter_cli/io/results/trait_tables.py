"""The two tables over many traits, gathered from each one's result."""

import re
from collections import defaultdict
from typing import Any

from whinter_cli.io.results.columns import TABLES, Columns
from whinter_cli.io.results.manifest import MODEL, FolderFormat
from whinter_cli.io.results.result import Result
from whinter_cli.runtime.progress import counted
from whinter_cli.settings.analysis import SIGNIFICANT

OK = "ok"


class TraitTables:
    def __init__(self, folders: dict[str, str], kind: FolderFormat, findings: str):
        """`findings` is the name of the table that has each trait's."""
        self._findings_table = findings
        self._folders = folders
        self._kind = kind
        self._rows: dict[str, dict[str, Any]] = {trait: {"trait": trait} for trait in folders}
        #: The significant ones, for each trait whose pairs were tested.
        self._findings: dict[str, dict[str, list[Any]]] = {}
        self._values: dict[str, dict[str, list[Any]]] = {}
        #: Why each trait was left out.
        self.failures: dict[str, str] = {}

    def leave_out(self, trait: str, reason: str) -> None:
        # In a TSV, a dash after a space would be percent-encoded.
        self._rows[trait]["status"] = re.sub(r"(?<= )--[a-z0-9-]+", r"`\g<0>`", reason)
        self.failures[trait] = reason

    def add(self, trait: str, result: Result) -> None:
        row = self._rows[trait]
        about = result.manifest
        row.update(folder=self._folders[trait], status=OK, family=about["family"])
        row.update(n_samples=about["samples"]["kept"])
        if self._kind == MODEL:
            steps = result.table("path")
            selected = about["selected_step"]
            row.update(n_terms=steps["n_terms"][selected])
            row.update(cv_score=steps["cv_score"][selected] if "cv_score" in steps else None)
        if "values" in result.table_names():
            self._values[trait] = result.table("values")
        if about["evidence"]:
            name = "support" if self._kind == MODEL else self._findings_table
            found = result.table(name, SIGNIFICANT)
            loci = result.table("loci")
            row.update(n_loci=len(set(loci.get("index", loci["snp"]))))
            row.update(n_interactions=found["verdict"].count("interaction"))
            row.update(n_linked=found["verdict"].count("linked"))
            row.update(n_scale=found["verdict"].count("scale"))
            self._findings[trait] = found

    def finished(self) -> list[dict[str, str]]:
        """For the manifest."""
        rows = [row for row in self._rows.values() if row["status"] == OK]
        return [{name: row[name] for name in ("trait", "folder")} for row in rows]

    def line(self, trait: str, warnings: int) -> str:
        row = self._rows[trait]
        parts = [counted(row["n_samples"], "sample")]
        if "n_terms" in row:
            parts.append(counted(row["n_terms"], "term"))
        if "n_loci" in row:
            parts.append("1 locus" if row["n_loci"] == 1 else f"{row['n_loci']} loci")
            parts.append(counted(row["n_interactions"], "interaction"))
        if row.get("n_linked"):
            parts.append(counted(row["n_linked"], "linked pair"))
        if row.get("n_scale"):
            parts.append(counted(row["n_scale"], "scale row"))
        if warnings:
            parts.append(counted(warnings, "warning"))
        return f"{trait}: {', '.join(parts)}"

    def traits(self) -> Columns:
        absent = () if self._kind == MODEL else ("n_terms", "cv_score")
        names = [name for name in TABLES["traits"] if name not in absent]
        return {name: [row.get(name) for row in self._rows.values()] for name in names}

    def findings(self) -> dict[str, list[Any]]:
        """Bonferroni's correction holds however the traits are correlated."""
        table: dict[str, list[Any]] = defaultdict(list, trait=[])
        for trait in filter(self._findings.__contains__, self._rows):
            table["trait"] += [trait] * len(self._findings[trait]["verdict"])
            for name, column in self._findings[trait].items():
                table[name] += column
        table["p_study"] = [min(p * len(self._findings), 1.0) for p in table.get("p_adjusted", [])]
        return dict(table)

    def values(self) -> Columns:
        parts = [self._values[trait] for trait in self._rows if trait in self._values]
        return {name: [cell for part in parts for cell in part[name]] for name in TABLES["values"]}

    def summary(self, alpha: float) -> list[str]:
        left_out = f", and left out {len(self.failures):,}" if self.failures else ""
        lines = [f"Analysed {counted(len(self._rows) - len(self.failures), 'trait')}{left_out}."]
        if not self._findings:
            return lines
        pairs = self.findings()
        rows = zip(pairs["trait"], pairs["verdict"], pairs["p_study"], strict=True)
        found = [(trait, p) for trait, verdict, p in rows if verdict == "interaction"]
        if linked := pairs["verdict"].count("linked"):
            lines.append(f"{counted(linked, 'linked pair')}, which untyped variants could explain.")
        if curved := pairs["verdict"].count("scale"):
            rows_explained = counted(curved, "significant row")
            lines.append(f"A curve in the trait's scale explains {rows_explained}.")
        if not found:
            return [*lines, "No trait has an interaction."]
        holding = [trait for trait, p in found if p <= alpha]
        corrected = f"Corrected for the number of traits (p_study at most {alpha:g})"
        lines.append(f"{_interactions([trait for trait, _ in found])}.")
        return [*lines, f"{corrected}: {_interactions(holding) if holding else 'none'}."]


def _interactions(traits: list[str]) -> str:
    """`traits` has each one's trait."""
    return f"{counted(len(traits), 'interaction')} in {counted(len(set(traits)), 'trait')}"
