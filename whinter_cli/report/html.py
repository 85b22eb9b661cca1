"""Pieces of HTML in which every name is escaped. The page loads nothing, and runs one script."""

import base64
import hashlib
from html import escape
from io import BytesIO
from typing import Any

from matplotlib.axes import Axes

from whinter_cli.io.escaping import escape_message
from whinter_cli.io.results.result_folder import REPORT_MARK
from whinter_cli.report.figures import Table

STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; max-width: 84rem; margin: 2rem auto;
  padding: 0 1rem; }
.figures, .counts, .panels { display: grid; gap: 1.5rem; align-items: start;
  grid-template-columns: repeat(auto-fill, minmax(min(30rem, 100%), 1fr)); }
.panels { grid-template-columns: repeat(auto-fill, minmax(min(22rem, 100%), 1fr)); }
figure { margin: 0; } img { width: 100%; } figcaption, .small { color: #555; font-size: 0.9em; }
.note { background: #fff4d6; padding: 0.5rem 1rem; } .wide { overflow: auto; max-height: 40rem; }
.findings { background: #eef5fa; padding: 0.8rem 1rem 0.8rem 2rem; overflow-wrap: anywhere; }
table { border-collapse: collapse; font-size: 0.85em; font-variant-numeric: tabular-nums; }
th, td { padding: 0.2rem 0.5rem; border-bottom: 1px solid #ddd; text-align: right; }
td { white-space: nowrap; } thead th { position: sticky; top: 0; background: #fff; }
th button { all: unset; cursor: pointer; } th button:focus-visible { outline: 2px solid #0072b2; }
th[aria-sort=ascending]::after { content: " \\25b2"; }
th[aria-sort=descending]::after { content: " \\25bc"; }
th.text, td.text { text-align: left; } code { overflow-wrap: anywhere; }
"""
SCRIPT = """
for (const box of document.querySelectorAll(".browser")) {
  const body = box.querySelector("tbody"), rows = [...body.rows];
  const heads = [...box.querySelectorAll("th")];
  const search = box.querySelector("input"), verdict = box.querySelector("select");
  const filter = () => {
    const words = search.value.toLowerCase().split(/\\s+/), wanted = verdict ? verdict.value : "";
    for (const row of rows) {
      const cells = [...row.cells].map(cell => cell.textContent), text = cells.join(" ");
      row.hidden = !words.every(word => text.toLowerCase().includes(word))
        || (wanted !== "" && cells[verdict.dataset.column] !== wanted);
    }
    box.querySelector("output").textContent =
      rows.filter(row => !row.hidden).length + " of " + rows.length + " rows";
  };
  box.addEventListener("input", filter);
  filter();
  heads.forEach((head, column) => head.addEventListener("click", () => {
    const sign = head.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    heads.forEach(other => other.removeAttribute("aria-sort"));
    head.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    rows.sort((one, other) => {
      const a = one.cells[column], b = other.cells[column];
      if (!a.textContent || !b.textContent) return !a.textContent - !b.textContent;
      return sign * ("value" in a.dataset ? a.dataset.value - b.dataset.value
        : a.textContent.localeCompare(b.textContent, "en", {numeric: true}));
    }).forEach(row => body.append(row));
  }));
}
"""
_DIGEST = base64.b64encode(hashlib.sha256(SCRIPT.encode()).digest()).decode()
POLICY = (
    f"default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'sha256-{_DIGEST}'"
)


def document(title: str, parts: list[str]) -> str:
    return "\n".join(
        [
            f'<!doctype html>\n<html lang="en"><head><meta charset="utf-8">{REPORT_MARK}',
            f'<meta http-equiv="Content-Security-Policy" content="{POLICY}">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>{text(title)}</title><style>{STYLE}</style></head><body>",
            f"<h1>{text(title)}</h1>",
            *parts,
            f"<script>{SCRIPT}</script></body></html>\n",
        ]
    )


def text(value: str) -> str:
    return escape(escape_message(value))


def paragraph(value: str, kind: str = "small") -> str:
    return f'<p class="{kind}">{text(value)}</p>'


def group(kind: str, parts: list[str]) -> str:
    return f'<div class="{kind}">{"".join(parts)}</div>'


def figure(axes: Axes, caption: str) -> str:
    image, caption = BytesIO(), text(caption)
    axes.figure.savefig(image, format="png", dpi=150, metadata={"Software": None})  # type: ignore[union-attr]
    source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
    return (
        f'<figure><img alt="{caption}" src="{source}"><figcaption>{caption}</figcaption></figure>'
    )


def table(columns: Table, sortable: bool = False) -> str:
    kinds = [
        ' class="text"' if any(isinstance(v, str) for v in own) else "" for own in columns.values()
    ]
    names = [text(name.replace("_", " ")) for name in columns]
    names = [f"<button>{name}</button>" for name in names] if sortable else names
    head = "".join(f"<th{kind}>{name}</th>" for kind, name in zip(kinds, names, strict=True))
    rows = ("".join(map(_cell, row)) for row in zip(*columns.values(), strict=True))
    body = "".join(f"<tr>{row}</tr>" for row in rows)
    return f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"


def browser(columns: Table) -> str:
    """A table that sorts by any column, and filters by words and by verdict."""
    controls = '<label>Filter <input type="search"></label> '
    if "verdict" in columns:
        options = "".join(
            f"<option>{text(v)}</option>" for v in sorted(filter(None, set(columns["verdict"])))
        )
        controls += (
            f'<label>Verdict <select data-column="{list(columns).index("verdict")}">'
            f'<option value="">any</option>{options}</select></label> '
        )
    return group(
        "browser", [f"<p>{controls}<output></output></p>", group("wide", [table(columns, True)])]
    )


def _cell(value: Any) -> str:
    if value is None:
        return "<td></td>"
    if isinstance(value, str):
        return f'<td class="text">{text(value if len(value) <= 80 else value[:77] + "...")}</td>'
    shown = f"{int(value):,}" if float(value).is_integer() and abs(value) < 1e15 else f"{value:.4g}"
    return f'<td data-value="{min(value, 1e308)!r}">{shown}</td>'
