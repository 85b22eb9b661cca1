"""`whinter report`: which pages a folder gets, and where they go."""

import os
import re
from pathlib import Path

from whinter_cli.io.files import check_destination, whole_files
from whinter_cli.io.results.folder import REPORT_NAME, is_own_report
from whinter_cli.io.results.manifest import GXE, MANY_TRAITS, META
from whinter_cli.io.results.result import ResultFolder
from whinter_cli.report import exposures, html, meta, overview, page
from whinter_cli.runtime.progress import Progress


def write_report(
    path: Path, given: Path | None, svg: Path | None, force: bool, progress: Progress
) -> Path:
    """`svg` is a folder for a copy of each figure."""
    figures: list[tuple[str, bytes]] = []
    token = html.svg_figures.set(figures if svg else None)
    try:
        out = _write_pages(path, given, force, progress)
    finally:
        html.svg_figures.reset(token)
    for number, (caption, content) in enumerate(figures, 1):
        words = re.findall("[a-z0-9]+", caption.lower())[:4]
        file = Path(str(svg), f"{number:02d}_{'_'.join(words)[:60]}.svg")
        check_destination(file, force)
        with whole_files(file) as (handle,):
            handle.write(content)
    return out


def _write_pages(path: Path, given: Path | None, force: bool, progress: Progress) -> Path:
    out = given or path / REPORT_NAME
    folder = ResultFolder(path)
    if folder.kind == MANY_TRAITS:
        # A page that is put elsewhere gets the pages that it links to beside it.
        beside = out.with_name(f"{out.stem}_traits") if given and out.suffix else None
        _write_traits(folder, out, beside, force, progress)
    else:
        check_destination(out, force, folder.files())
        _save(out, _render(folder))
    return out


def _render(folder: ResultFolder) -> str:
    if folder.kind == META:
        return meta.render(folder)
    return exposures.render(folder) if folder.kind == GXE else page.render(folder)


def _write_traits(
    folder: ResultFolder, out: Path, beside: Path | None, force: bool, progress: Progress
) -> None:
    pages = {
        inner: beside / f"{inner.name}.html" if beside else inner / REPORT_NAME
        for inner in folder.folders.values()
    }
    check_destination(out, force, folder.files())
    for path in pages.values():
        check_destination(path, force or is_own_report(path))
    for done, (trait_folder, path) in enumerate(pages.items(), 1):
        _save(path, _render(ResultFolder(trait_folder)))
        progress("Drawing the traits", done / len(pages))
    _save(out, overview.render(folder, lambda inner: os.path.relpath(pages[inner], out.parent)))


def _save(path: Path, text: str) -> None:
    with whole_files(path) as (handle,):
        handle.write(text.encode(errors="backslashreplace"))
