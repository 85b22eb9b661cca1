"""A model as a scoring file in version 2.0 of the PGS Catalog's format.

A row's dominant or recessive flag holds for both of its variants. A pair of unlike codings is
therefore rewritten, since two copies of one allele means no copy of the other.
"""

import gzip
import logging
import re
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np

from whinter_cli.arrays import Ints
from whinter_cli.genetics.codings import ADDITIVE, DOMINANT, RECESSIVE, codings_of, snps_of
from whinter_cli.io.escaping import escape_cell
from whinter_cli.io.files import whole_files
from whinter_cli.io.results.columns import Columns
from whinter_cli.io.results.output_tables import write_table
from whinter_cli.io.results.predictor import Predictor
from whinter_cli.io.results.result import ResultFolder
from whinter_cli.prediction.shares import in_words, parts_left_out
from whinter_cli.runtime.progress import counted

log = logging.getLogger(__name__)

JOINT = "_x_"
#: A row's coding, and its variants: each a SNP, and whether its minor allele is the one counted.
ScoringRow = tuple[int, tuple[tuple[int, bool], ...]]


def export(folder: ResultFolder, out: Path, build: str | None = None) -> None:
    model = folder.predictor()
    rows, offset = _rows(model)
    name = folder.path.resolve().name
    about = {
        "pgs_id": re.sub(r"[^A-Za-z0-9]", "", name) or "whinter",
        "pgs_name": name,
        "trait_reported": model.trait,
        "genome_build": build or "NR",
        "variants_number": len(rows),
        "weight_type": "beta" if model.family == "gaussian" else "log(OR)",
    }
    header = [
        "###PGS CATALOG SCORING FILE",
        "#format_version=2.0",
        "##POLYGENIC SCORE (PGS) INFORMATION",
        # Readers split a line at every equals sign.
        *(f"#{key}={escape_cell(str(text)).replace('=', '%3D')}" for key, text in about.items()),
    ]
    is_physical = folder.manifest.get("readings", {}).get("places") != "cm"
    table = _table(model, rows, model.snps.variants.pos * is_physical)
    with whole_files(out) as (file,):
        handle = gzip.GzipFile("", "wb", fileobj=file, mtime=0) if out.suffix == ".gz" else file
        handle.write("".join(f"{line}\n" for line in header).encode())
        write_table(handle, table)  # type: ignore[arg-type]
        if handle is not file:
            handle.close()
    log.info("Wrote %s to %s", counted(len(rows), "weight"), out)
    log.info("The column score of whinter predict is the file's score plus %.10g", offset)
    for name, share in parts_left_out(folder, model, with_kernel=True).items():
        log.warning("The format cannot hold %s.", in_words(name, share))
    _warn_for_clients(rows, table, build)


def _warn_for_clients(rows: dict[ScoringRow, float], table: Columns, build: str | None) -> None:
    singles = Counter(variants[0][0] for _, variants in rows if len(variants) == 1)
    if pairs := len(rows) - singles.total():
        log.warning(
            f"The file has {counted(pairs, 'pair')}, which pgscatalog-match and plink2 --score"
            " leave out. Score it with whinter predict, or fit again with --max-order 1."
        )
    if twice := sum(count > 1 for count in singles.values()):
        log.warning(
            f"The file has two rows or more for {counted(twice, 'SNP')}, which pgscatalog-match"
            " leaves out as duplicates. For that program, fit again with --encoding additive."
        )
    if any(coding != ADDITIVE for coding, variants in rows if len(variants) == 1):
        log.info(
            "plink2 --score does not read is_dominant or is_recessive. Score those rows apart, with"
            " its dominant or recessive modifier, and add up the sums."
        )
    if unplaced := list(table["chr_position"]).count("") - pairs:
        log.warning(
            f"No position in base pairs is known for {counted(unplaced, 'row')}. pgscatalog-match"
            " needs one, so fill in chr_position, or match by rsID with plink2 --score."
        )
    elif not build:
        log.info("pgscatalog-format needs the genome's build. For that program, pass --build.")


def _rows(model: Predictor) -> tuple[dict[ScoringRow, float], float]:
    """With the constant that centring the polygenic part adds."""
    rows: dict[ScoringRow, float] = defaultdict(float)
    offset = 0.0
    if model.polygenic is not None:
        frequency = model.snps.frequency
        by_allele = model.polygenic[model.selected] / np.sqrt(2 * frequency * (1 - frequency))
        offset = float(-2 * frequency @ by_allele)
        for snp, weight in enumerate(by_allele.tolist()):
            rows[ADDITIVE, ((snp, True),)] += weight
    for term, weight in zip(model.terms, model.weights[model.selected].tolist(), strict=True):
        features = term[term >= 0]
        codings = codings_of(features).tolist()
        variants = tuple((snp, True) for snp in snps_of(features).tolist())
        if len(set(codings)) == 1:
            per_allele = 2 ** len(codings) if codings[0] == ADDITIVE else 1
            rows[codings[0], variants] += weight / per_allele
        else:
            dominant = variants[codings.index(DOMINANT)]
            other_allele = (variants[codings.index(RECESSIVE)][0], False)
            rows[DOMINANT, (dominant,)] += weight
            rows[DOMINANT, (dominant, other_allele)] -= weight
    return {row: weight for row, weight in rows.items() if weight}, offset


def _table(model: Predictor, rows: dict[ScoringRow, float], positions: Ints) -> Columns:
    """`positions` has 0 for an unknown one. The format has room for one on a row, so a pair's are
    in its description."""
    known = model.snps.variants
    are_pairs = [len(variants) > 1 for _, variants in rows]
    places = np.where(positions > 0, positions.astype(str), "")

    def joined(minor: np.ndarray, major: np.ndarray) -> list[str]:
        return [
            JOINT.join(str((minor if is_minor else major)[snp]) for snp, is_minor in variants)
            for _, variants in rows
        ]

    def flags(values: list[bool]) -> list[str]:
        return ["TRUE" if value else "FALSE" for value in values]

    placed = list(zip(joined(places, places), are_pairs, strict=True))
    return {
        "rsID": joined(known.snp, known.snp),
        "chr_name": joined(known.chrom, known.chrom),
        "chr_position": ["" if is_pair else place for place, is_pair in placed],
        "effect_allele": joined(known.allele, known.other),
        "other_allele": joined(known.other, known.allele),
        "effect_weight": list(rows.values()),
        "is_interaction": flags(are_pairs),
        "is_dominant": flags([coding == DOMINANT for coding, _ in rows]),
        "is_recessive": flags([coding == RECESSIVE for coding, _ in rows]),
        "variant_description": [place * (is_pair and place != JOINT) for place, is_pair in placed],
    }
