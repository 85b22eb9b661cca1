"""One HTML page about a model. It loads nothing, runs no script, and escapes every name."""

import base64
from html import escape
from io import BytesIO
from typing import Any

from matplotlib.axes import Axes

from whinter_cli.io.escaping import escape_message
from whinter_cli.io.results.model_folder import REPORT_MARK, ModelFolder
from whinter_cli.report import figures
from whinter_cli.runtime.progress import counted

STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; max-width: 84rem; margin: 2rem auto;
  padding: 0 1rem; }
.figures, .counts { display: grid; gap: 1.5rem;
  grid-template-columns: repeat(auto-fit, minmax(min(30rem, 100%), 1fr)); align-items: start; }
figure { margin: 0; } img { width: 100%; } figcaption, .small { color: #555; font-size: 0.9em; }
.note { background: #fff4d6; padding: 0.5rem 1rem; } .wide { overflow-x: auto; }
table { border-collapse: collapse; font-size: 0.85em; font-variant-numeric: tabular-nums; }
th, td { padding: 0.2rem 0.5rem; border-bottom: 1px solid #ddd; text-align: right; }
th.text, td.text { text-align: left; } code { overflow-wrap: anywhere; }
"""
POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
TERM_COLUMNS = [
    "snp1",
    "chrom1",
    "snp2",
    "chrom2",
    "coefficient",
    "refit",
    "entry_step",
    "carriers",
    "mean_neither",
    "mean_only1",
    "mean_only2",
    "mean_both",
    "distance",
    "r2",
    "flag",
    "aliases",
]
CAUTION = (
    "A pair's term is the product of two SNPs. It can stand in for their main effects, and a pair"
    " flagged close or ld may only tag a haplotype, so a pair is not by itself proof of epistasis."
    " The means are of the trait after adjusting for the covariates. No p-values are shown, since"
    " they are invalid after selection."
)


def render(folder: ModelFolder) -> str:
    about, path, support = folder.manifest, folder.table("path"), folder.table("support")
    step, title = about["selected_step"], f"whinter: {about['trait']}"
    pairs = sum(index is not None for index in support["index2"])
    score = path["cv_score"][step] if "cv_score" in path else None
    verdict = "It is not validated." if "cv_loss" not in path else ""
    if score is not None:
        verdict = f"Its held-out {'AUC' if about['family'] == 'binomial' else 'r'} is {score:.3f}."
    summary = (
        f"{counted(about['samples']['kept'], 'sample')} and"
        f" {counted(about['snps']['kept'], 'SNP')}; {about['family']} loss,"
        f" {about['options']['encoding']} encoding. The selected model is step {step} of"
        f" {len(path['step']) - 1}, with"
        f" {counted(pairs, 'pair')} and {counted(len(support['step']) - pairs, 'single SNP')}."
        f" {verdict}"
    )
    counts = [
        _table(
            {
                noun: [*(f"removed: {reason}" for reason in own["removed"]), "kept"],
                "count": [*own["removed"].values(), own["kept"]],
            }
        )
        for noun, own in (("Samples", about["samples"]), ("SNPs", about["snps"]))
    ]
    return "\n".join(
        [
            f'<!doctype html>\n<html lang="en"><head><meta charset="utf-8">{REPORT_MARK}',
            f'<meta http-equiv="Content-Security-Policy" content="{POLICY}">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>{_text(title)}</title><style>{STYLE}</style></head><body>",
            f"<h1>{_text(title)}</h1><p>{_text(summary)}</p>",
            *(f'<p class="note">{_text(note)}</p>' for note in about["notes"]),
            f'<div class="figures">{"".join(_figures(folder, path, support))}</div>',
            f'<h2>Filters</h2><div class="counts">{"".join(counts)}</div>',
            f'<h2>Terms</h2><p class="small">{CAUTION}</p>',
            f'<div class="wide">{_table({name: support[name] for name in TERM_COLUMNS})}</div>',
            f'<p class="small">whinter {_text(about["whinter_version"])}:',
            f"<code>{_text(about['command'])}</code></p>",
            "</body></html>\n",
        ]
    )


def _figures(folder: ModelFolder, path: figures.Table, support: figures.Table) -> list[str]:
    about, samples = folder.manifest, folder.table("samples")
    parts = [
        _figure(figures.coefficient_path(path, folder.table("coefficients")), "Coefficient path")
    ]
    if "cv_loss" in path:
        parts.append(_figure(figures.validation_curve(path), "Validation curve"))
    parts.append(
        _figure(
            figures.pair_map(support, about["genome"]),
            "Map of the selected terms; area follows the coefficient, and a SNP with no position"
            " is drawn at the start of its chromosome",
        )
    )
    if about["options"]["pcs"] and "PC1" in samples:
        parts.append(
            _figure(
                figures.principal_components(samples), "Principal components, one point a sample"
            )
        )
    elif about["options"]["pcs"]:
        parts.append(
            '<p class="small">The PCs are not shown, as the model has no samples table.</p>'
        )
    return parts


def _figure(axes: Axes, caption: str) -> str:
    image = BytesIO()
    axes.figure.savefig(image, format="png", dpi=150, metadata={"Software": None})  # type: ignore[union-attr]
    source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
    return (
        f'<figure><img alt="{caption}" src="{source}"><figcaption>{caption}</figcaption></figure>'
    )


def _table(columns: figures.Table) -> str:
    kinds = [
        ' class="text"' * any(isinstance(value, str) for value in column)
        for column in columns.values()
    ]
    head = "".join(
        f"<th{kind}>{_text(name.replace('_', ' '))}</th>"
        for kind, name in zip(kinds, columns, strict=True)
    )
    rows = [
        "".join(f"<td{kind}>{_cell(value)}</td>" for kind, value in zip(kinds, row, strict=True))
        for row in zip(*columns.values(), strict=True)
    ]
    return f"<table><tr>{head}</tr>{''.join(f'<tr>{row}</tr>' for row in rows)}</table>"


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return _text(value if len(value) <= 80 else value[:77] + "...")
    if value is None:
        return ""
    return f"{int(value):,}" if value == int(value) else f"{value:.3g}"


def _text(value: str) -> str:
    return escape(escape_message(value))
