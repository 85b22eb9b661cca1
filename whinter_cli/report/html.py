"""Pieces of HTML in which every name is escaped. The page loads nothing, and runs one script."""

import base64
import hashlib
from collections.abc import Collection
from contextvars import ContextVar
from html import escape
from io import BytesIO
from typing import Any, NamedTuple
from urllib.parse import quote

from matplotlib.axes import Axes

from whinter_cli.io.escaping import escape_message
from whinter_cli.io.results.folder import REPORT_MARK
from whinter_cli.report.figures import Lists

#: Longer text in a cell wraps, and is cut short.
LONG = 20
LONGEST = 300
STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; max-width: 84rem; margin: 2rem auto;
  padding: 0 1rem; }
.figures, .counts, .panels { display: grid; gap: 1.5rem; align-items: start;
  grid-template-columns: repeat(auto-fill, minmax(min(30rem, 100%), 1fr)); }
.panels { grid-template-columns: repeat(auto-fill, minmax(min(22rem, 100%), 1fr)); }
figure { margin: 0 0 1rem; } label { margin-right: 1rem; }
img { width: 100%; } figcaption, .small { color: #555; font-size: 0.9em; }
.note { background: #fff4d6; overflow-wrap: anywhere;
  padding: 0.5rem 1rem; } .wide { overflow: auto; max-height: 40rem; }
.findings { background: #eef5fa; padding: 0.8rem 1rem 0.8rem 2rem; overflow-wrap: anywhere; }
table { border-collapse: collapse; font-size: 0.85em; font-variant-numeric: tabular-nums; }
th, td { padding: 0.2rem 0.5rem; border-bottom: 1px solid #ddd; text-align: right; }
td { white-space: nowrap; } td.long { white-space: normal; overflow-wrap: anywhere; }
.browser:not(:has(.details:checked)) .detail { display: none; }
.shares { display: flex; height: 1.1rem; background: #e6e6e6; } .key { margin-right: 1.2rem; }
.key i { display: inline-block; width: 0.8em; height: 0.8em; margin-right: 0.3em; }
thead th { position: sticky; top: 0; background: #fff; }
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


#: While set, it gets each figure's caption and its SVG.
svg_figures: ContextVar[list[tuple[str, bytes]] | None] = ContextVar("svg_figures", default=None)


class Link(NamedTuple):
    """A cell that leads to a file, by its path from this page."""

    words: str
    path: str


def document(title: str, parts: list[str]) -> str:
    head = [
        f'<!doctype html>\n<html lang="en"><head><meta charset="utf-8">{REPORT_MARK}',
        f'<meta http-equiv="Content-Security-Policy" content="{POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{text(title)}</title><style>{STYLE}</style></head><body>",
        f"<h1>{text(title)}</h1>",
    ]
    return "\n".join([*head, *parts, f"<script>{SCRIPT}</script></body></html>\n"])


def text(value: str) -> str:
    return escape(escape_message(value))


def paragraph(value: str, kind: str = "small") -> str:
    return f'<p class="{kind}">{text(value)}</p>'


def findings(lines: list[str]) -> str:
    items = "".join(f"<li>{text(line)}</li>" for line in lines)
    return f'<h2>Findings</h2><ul class="findings">{items}</ul>' if lines else ""


def provenance(manifest: dict[str, Any]) -> str:
    version = text(manifest["whinter_version"])
    command = text(manifest["command"])
    return f'<p class="small">whinter {version}: <code>{command}</code></p>'


def group(kind: str, parts: list[str]) -> str:
    return f'<div class="{kind}">{"".join(parts)}</div>'


def figure(axes: Axes, caption: str) -> str:
    if (vectors := svg_figures.get()) is not None:
        vector = BytesIO()
        axes.figure.savefig(vector, format="svg", metadata={"Date": None})  # type: ignore[union-attr]
        vectors.append((caption, vector.getvalue()))
    image = BytesIO()
    caption = text(caption)
    axes.figure.savefig(image, format="png", dpi=150, metadata={"Software": None})  # type: ignore[union-attr]
    source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
    picture = f'<img alt="{caption}" src="{source}">'
    return f"<figure>{picture}<figcaption>{caption}</figcaption></figure>"


def shares(parts: dict[str, tuple[float, str]], caption: str) -> str:
    """One bar, with each part's share of it and its colour."""
    bar = []
    keys = []
    for name, (share, colour) in parts.items():
        bar.append(f'<div style="width: {share:.2%}; background: {colour}"></div>')
        swatch = f'<i style="background: {colour}"></i>'
        keys.append(f'<span class="key">{swatch}{text(name)} {share:.1%}</span>')
    return f'{group("shares", bar)}<p class="small">{"".join(keys)}{text(caption)}</p>'


def table(columns: Lists, sortable: bool = False, details: Collection[str] = ()) -> str:
    heads = []
    cells = []
    for name, column in columns.items():
        kinds = ["text"] if any(isinstance(value, str | Link) for value in column) else []
        kinds += ["detail"] if name in details else []
        title = text(name.replace("_", " "))
        title = f"<button>{title}</button>" if sortable else title
        heads.append(f"<th{_classes(kinds)}>{title}</th>")
        cells.append([_cell(value, kinds) for value in column])
    body = "".join(f"<tr>{''.join(row)}</tr>" for row in zip(*cells, strict=True))
    return f"<table><thead><tr>{''.join(heads)}</tr></thead><tbody>{body}</tbody></table>"


def browser(columns: Lists, details: Collection[str] = ()) -> str:
    """A table that sorts by any column, and filters by words and by verdict.

    The columns `details` are shown on request, and those with no value never.
    """
    if any(value is not None for column in columns.values() for value in column):
        columns = {name: column for name, column in columns.items() if set(column) != {None}}
    controls = '<label>Filter <input type="search"></label> '
    if "verdict" in columns:
        verdicts = sorted(filter(None, set(columns["verdict"])))
        options = "".join(f"<option>{text(verdict)}</option>" for verdict in verdicts)
        controls += (
            f'<label>Verdict <select data-column="{list(columns).index("verdict")}">'
            f'<option value="">any</option>{options}</select></label> '
        )
    if columns.keys() & set(details):
        controls += '<label><input type="checkbox" class="details"> All columns</label> '
    rows = group("wide", [table(columns, True, details)])
    return group("browser", [f"<p>{controls}<output></output></p>", rows])


def _classes(kinds: list[str]) -> str:
    return f' class="{" ".join(kinds)}"' if kinds else ""


def _cell(value: Any, kinds: list[str]) -> str:
    if value is None:
        return f"<td{_classes(kinds)}></td>"
    if isinstance(value, str | Link):
        words = value.words if isinstance(value, Link) else value
        shown = text(words if len(words) <= LONGEST else words[: LONGEST - 3] + "...")
        if isinstance(value, Link):
            shown = f'<a href="{quote(value.path)}">{shown}</a>'
        return f"<td{_classes([*kinds, 'long'] if len(words) > LONG else kinds)}>{shown}</td>"
    shown = f"{int(value):,}" if float(value).is_integer() and abs(value) < 1e15 else f"{value:.4g}"
    return f'<td{_classes(kinds)} data-value="{min(value, 1e308)!r}">{shown}</td>'
