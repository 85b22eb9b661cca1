"""A damaged file gives a result, or a message that names it: never a signal, traceback or hang."""

import faulthandler
import gzip
import shutil
from pathlib import Path

import pytest
from genotype_files import needs_plink2, plink2, write_imputed
from hypothesis import given, settings
from hypothesis import strategies as st
from running import attempt

#: The file that is damaged, and the options that read it.
FILES = {
    "c.vcf": "--vcf c.vcf",
    "x.vcf.gz": "--vcf x.vcf.gz",
    "x.bcf": "--vcf x.bcf",
    "plain.bcf": "--vcf plain.bcf",
    "c.pgen": "--pfile c",
    "hard.pgen": "--pfile hard",
    "c.pvar": "--pfile c",
    "v1.bgen": "--bgen v1.bgen",
    "v2.bgen": "--bgen v2.bgen",
    "v3.bgen": "--bgen v3.bgen",
    "v1.sample": "--bgen v1.bgen",
}
TEXT = (".vcf", ".pvar", ".sample")
KINDS = ("cut", "drop", "repeat", "blank", "swap")
PLACE = st.integers(0, 10**6)


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sound")
    write_imputed(folder / "c", samples=30, snps=30)
    exports = {f"v{minor}": f"--export bgen-1.{minor}" for minor in (1, 2, 3)}
    exports["hard"] = "--make-pgen erase-dosage"
    for name, export in exports.items():
        plink2(f"--pfile {folder}/c {export} --out {folder}/{name}")
    for kind in ("vcf bgz", "bcf"):
        plink2(f"--pfile {folder}/c --export {kind} vcf-dosage=DS --out {folder}/x")
    (folder / "plain.bcf").write_bytes(gzip.decompress((folder / "x.bcf").read_bytes()))
    return folder


def damaged(pieces, kind, here, there, blank):
    here, there = here % len(pieces), there % len(pieces)
    if kind == "cut":
        return [*pieces[:here], pieces[here][:there]]
    if kind == "swap":
        pieces[here], pieces[there] = pieces[there], pieces[here]
    else:
        pieces[here] = {"drop": b"", "repeat": pieces[here] * 2, "blank": blank}[kind]
    return pieces


@pytest.mark.slow
@needs_plink2
@pytest.mark.parametrize("name", FILES)
@settings(max_examples=20)
@given(kind=st.sampled_from(KINDS), here=PLACE, there=PLACE, size=st.sampled_from([1, 8, 200]))
def test_damage_gives_a_result_or_names_the_file(sound, name, kind, here, there, size):
    shutil.copytree(sound, ".", dirs_exist_ok=True)
    data = Path(name).read_bytes()
    if name.endswith(TEXT) and size > 1:
        pieces, blank = data.splitlines(keepends=True), b"\n"
    else:
        pieces, blank = [data[at : at + size] for at in range(0, len(data), size)], bytes(size)
    Path(name).write_bytes(b"".join(damaged(pieces, kind, here, there, blank)))
    faulthandler.dump_traceback_later(120, exit=True)
    try:
        outcome = attempt(f"preprocess {FILES[name]} --pcs 0 --threads 1 --out d --force")
    finally:
        faulthandler.cancel_dump_traceback_later()
    assert outcome.status in (0, 2), outcome.err
    assert outcome.status == 0 or f"{Path(name).stem}." in outcome.err.splitlines()[-1]
