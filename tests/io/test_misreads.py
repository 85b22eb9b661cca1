"""Ordinary files that could be misread in silence. Each test gives the right reading."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from cohorts import make_cohort
from running import EXAMPLE, numbers, refused, table, whinter

FIT = "fit --bed c --pcs 0 --cv 0 --max-terms 6 --no-evidence --out m --force"
N = 240


class Files:
    """The fileset `c`, whose IDs are numbers and whose .fam has sexes."""

    def __init__(self):
        random = np.random.default_rng(0)
        self.ids = [str(99_900 + i) for i in range(N)]
        self.sex, self.age = random.integers(1, 3, N), random.integers(20, 80, N)
        self.cohort = replace(
            make_cohort(N, 120, seed=2, missing=0), ids=[(i, i) for i in self.ids]
        )
        self.y = self.cohort.y.round(3)
        self.write("c", self.cohort)

    def write(self, prefix, cohort, sex=None):
        cohort.write(prefix)
        self.table(
            f"{prefix}.fam", "", [0] * N, [0] * N, self.sex if sex is None else sex, cohort.y
        )

    def table(self, name, header, *columns, ids=2, separator="\t"):
        rows = [line.split() for line in header.splitlines()]
        rows += [map(str, row) for row in zip(*[self.ids] * ids, *columns, strict=True)]
        Path(name).write_text("".join(separator.join(row) + "\n" for row in rows))

    def on(self, chromosomes):
        return self.cohort.relabelled(
            lambda j, row: (chromosomes[j * len(chromosomes) // 120], *row[1:])
        )


@pytest.fixture
def files():
    return Files()


def fitted(options):
    log, rows = whinter(f"{FIT} {options}").err, table("m/samples.tsv")
    return {name: numbers(rows, name).tolist() for name in list(rows[0])[2:]}, log


def warnings(log):
    return "\n".join(line for line in log.splitlines() if line.startswith("Warning"))


@pytest.mark.parametrize(
    "header",
    [
        "fid iid fatid matid sex y",
        "FID IID Father_ID Mother.ID Gender y",
        "FID IID sire dam SEX y",
        "FID IID A B sex y",
        "",
    ],
)
def test_parents_and_sex_are_no_trait_and_parents_no_covariates(files, header):
    files.table("t.txt", header, np.arange(N) // 4 + 1, np.arange(N) // 2 + 500, files.sex, files.y)
    columns, _ = fitted("--pheno t.txt --covar t.txt")
    assert list(columns.values()) == [files.y.tolist(), files.sex.tolist()]


def test_measurements_beside_a_sex_are_not_taken_for_parents(files):
    files.table("v.txt", "", files.age, np.arange(N) % 7 + 1, files.sex, files.y[::-1])
    columns, log = fitted("--covar v.txt")
    assert (list(columns), warnings(log)) == (["y", "V1", "V2", "V3", "V4"], "")


def test_sex_is_the_trait_only_if_it_is_named(files):
    files.table("t.psam", "#FID IID SEX", files.sex)
    refused(f"{FIT} --pheno t.psam", "no column left for the trait")
    assert fitted("--pheno t.psam --pheno-name SEX")[0]["y"] == (files.sex - 1).tolist()
    files.table("t.txt", "FID IID Geschlecht y", files.sex, files.y)
    assert fitted("--pheno t.txt")[0]["y"] == files.y.tolist()
    files.table("t.txt", "FID IID father", files.age)
    refused(f"{FIT} --covar t.txt --covar-name father", "parents")


def test_a_made_up_name_means_nothing_in_another_file(files):
    files.table("y.txt", "", files.y, np.arange(N) % 9)
    files.table("v.tsv", "FID IID V1 V2", files.age, files.sex)
    assert list(fitted("--pheno y.txt --covar v.tsv --cv-group V2")[0]) == ["y", "V1", "V2"]
    fitted("--pheno y.txt")
    files.table("new.tsv", "FID IID height V1", files.y, files.age)
    assert "column 'height'" in whinter("predict --model m --bed c --pheno new.tsv").err


def test_an_oxford_sample_file(files):
    header = "ID_1 ID_2 missing age site y\n0 0 0 C D P"
    files.table("c.sample", header, [0.1] * N, files.age, np.arange(N) % 3, files.y, separator=" ")
    columns, _ = fitted("--pheno c.sample --covar c.sample")
    assert (list(columns), columns["y"]) == (["y", "age", "site=1", "site=2"], files.y.tolist())


@pytest.mark.parametrize(
    ("header", "ids", "separator", "option"),
    [
        ("FID IID age y\n- - years mmol/L", 2, "\t", "y"),
        ("FID IID age y\nyears mmol/L", 2, " ", "y"),
        ("Line 2019 2020", 1, ",", "2020"),
        ("plot 1 2", 1, "\t", "2"),
        ("FID IID 2019 2020", 2, " ", "2020"),
    ],
)
def test_units_and_numeric_names(files, header, ids, separator, option):
    files.table("t.txt", header, files.age, files.y, ids=ids, separator=separator)
    assert fitted(f"--pheno t.txt --pheno-name {option}")[0]["y"] == files.y.tolist()


def test_none_and_several_codes_are_missing(files):
    files.table(
        "t.tsv",
        "#FID IID y site",
        [-1] * 9 + ["-3.0"] * 6 + [*files.y[15:] + 9],
        ["none", "x"] * 110 + ["NONE"] * 20,
    )
    columns, log = fitted("--pheno t.tsv --covar t.tsv --missing-code -1,-3")
    assert (len(columns["y"]), len(columns), warnings(log)) == (N - 35, 2, "")
    assert "--missing-code -7 matches no cell" in fitted("--pheno t.tsv --missing-code -1,-3,-7")[1]


@pytest.mark.parametrize("spelling", ["1e+05", "1.00E+05", "100000.0", "1.0001E+5"])
@pytest.mark.parametrize("option", ["--remove", "--keep", "--pheno"])
def test_an_id_rewritten_as_a_number_is_named(files, spelling, option):
    ids = [spelling, *files.ids[:40]]
    Path("t.txt").write_text(
        "".join(
            f"{own}\t{at / 8}\n" if option == "--pheno" else f"{own}\n"
            for at, own in enumerate(ids)
        )
    )
    assert spelling in warnings(fitted(f"{option} t.txt")[1])


@pytest.mark.parametrize("content", ["5 5\n6 6\n", "stranger\n", "FID IID\n"])
def test_a_remove_list_with_nobody_here_is_a_warning(files, content):
    Path("gone").write_text(content)
    columns, log = fitted("--remove gone")
    assert len(columns["y"]) == N
    assert "nobody" in warnings(log)


def sexed(files):
    cohort = files.on(["22", "23", "23"])
    counts = cohort.counts.copy()
    counts[files.sex == 1, 40:] = 2 * (counts[files.sex == 1, 40:] > 1)
    return replace(cohort, counts=counts, y=cohort.y - 13 * files.sex + 40)


def test_sex_is_a_covariate_when_x_is_kept(files):
    files.write("c", sexed(files))
    columns, log = fitted("")
    assert (columns["sex"], warnings(log)) == (files.sex.tolist(), "")
    predicted = numbers(whinter("predict --model m --bed c").rows, "prediction")
    assert np.std(predicted - sexed(files).y) < 1.5
    files.write("new", sexed(files), [0] * N)
    assert "sex is unknown for 240" in whinter("predict --model m --bed new").err
    files.table("s.tsv", "FID IID sex", np.where(files.sex == 1, "M", "F"))
    assert numbers(
        whinter("predict --model m --bed new --covar s.tsv").rows, "prediction"
    ) == pytest.approx(predicted)
    files.table("v.tsv", "FID IID group", 3 - files.sex)
    for option, names in (
        ("--chr 22", ["y"]),
        ("--no-sex-covar", ["y"]),
        ("--covar v.tsv", ["y", "group"]),
    ):
        assert list(fitted(option)[0]) == names
    whinter("preprocess --bed c --pcs 0 --out d")
    whinter("fit --data d --cv 0 --max-terms 3 --out from_data")
    assert "sex" in table("from_data/samples.tsv")[0]


def test_unknown_sex_and_an_x_like_an_autosome_are_warned_of(files):
    files.write("c", sexed(files), [0] * 5 + [*files.sex[5:]])
    columns, log = fitted("")
    assert "sex is unknown for 5 samples" in warnings(log)
    assert len(columns["sex"]) == N
    files.write("c", files.on(["22", "23"]))
    assert "looks like an autosome" in warnings(fitted("")[1])
    assert warnings(fitted("--chr-set 26")[1]) == ""


@pytest.mark.parametrize(
    ("names", "option", "kept"),
    [
        (["22", "23", "25"], "--chr 23", {"23"}),
        (["X", "PAR1", "XY"], "--chr 25", {"PAR1", "XY"}),
        (["23", "27", "28"], "--chr X --chr-set 26", {"27"}),
        (["NC_000001.11", "NC_000022.10", "NC_000023.11"], "--chr 22", {"NC_000022.10"}),
    ],
)
def test_chr_keeps_the_chromosome_that_it_names(files, names, option, kept):
    files.write("c", files.on(names))
    fitted(f"{option} --max-terms 25")
    assert {row["chrom1"] for row in table("m/coefficients.tsv")} == kept


def test_chr_set_puts_every_autosome_in_the_pcs(files):
    expected = fitted("--pcs 3")[0]
    files.write("c", files.on([str(n) for n in range(1, 27)]))
    assert fitted("--pcs 3 --chr-set 26")[0] == expected
    refused(f"{FIT} --chr-set 19", "chromosome 26")


def test_negative_positions_are_kept_as_unknown(files):
    files.write(
        "c", files.cohort.relabelled(lambda j, row: (*row[:2], -9 if j < 2 else row[2], *row[3:]))
    )
    assert "negative for 2 SNPs" in warnings(fitted("")[1])
    assert [table("m/support.tsv")[0][name] for name in ("snp1", "distance")] == ["rs0", "NA"]


def test_calls_missing_by_batch_are_warned_of_unless_it_is_a_covariate(files):
    random, batch = np.random.default_rng(1), np.arange(N) % 2
    lost = (batch == 1)[:, None] & (np.arange(120) < 8) & (random.random((N, 120)) < 0.7)
    files.write(
        "c",
        replace(
            files.cohort, counts=np.where(lost, np.nan, files.cohort.counts), y=files.y + 5 * batch
        ),
    )
    assert "missing calls are associated with the trait at 8 SNPs" in warnings(fitted("")[1])
    files.table("v.tsv", "FID IID batch", batch)
    assert warnings(fitted("--covar v.tsv")[1]) == ""


def test_a_sample_without_calls_is_named_counted_and_removable(files):
    fitted("")
    snps = {row[side] for row in table("m/support.tsv") for side in ("snp1", "snp2")} - {"NA"}
    files.cohort.counts[5] = files.cohort.counts[7, 0] = np.nan
    files.write("c", files.cohort)
    done = whinter("predict --model m --bed c")
    assert files.ids[5] in warnings(done.err)
    assert numbers(done.rows, "n_missing").tolist() == [
        {5: len(snps), 7: 1}.get(at, 0) for at in range(N)
    ]
    assert len(whinter("predict --model m --bed c --mind 0.1").rows) == N - 1
    assert files.ids[5] in warnings(fitted("")[1])
    columns, log = fitted("--mind 0.1")
    assert (len(columns["y"]), warnings(log)) == (N - 1, "")
    whinter("preprocess --bed c --pcs 0 --out d")
    whinter("fit --data d --mind 0 --cv 0 --max-terms 3 --out from_data")
    assert len(table("from_data/samples.tsv")) == N - 2


def test_doubtful_alleles_are_warned_of(files):
    files.write("c", files.cohort.relabelled(lambda j, row: (*row[:3], "1", "2")))
    fitted("")
    assert "alleles named 1 and 2" in warnings(whinter("predict --model m --bed c").err)
    for prefix, alleles in (("c", ("AT", "A")), ("new", ("A", "AT"))):
        files.write(
            prefix,
            files.cohort.relabelled(
                lambda j, row, own=alleles: (row[0], f"{j}:{own[1]}", row[2], *own)
            ),
        )
    fitted("")
    assert "indel" in warnings(whinter("predict --model m --bed new").err)
    assert warnings(whinter("predict --model m --bed c").err) == ""


@pytest.mark.parametrize(
    ("age", "sex", "name"), [(12, 0, "age"), (0.1, 0, "age"), (1, -1, "sex"), (1.1, 0, None)]
)
def test_a_covariate_in_other_units_is_warned_of(files, age, sex, name):
    files.table("v.tsv", "FID IID age sex", files.age, files.sex)
    fitted("--covar v.tsv")
    files.table("v.tsv", "FID IID age sex", files.age * age, files.sex + sex)
    said = warnings(whinter("predict --model m --bed c --covar v.tsv").err)
    assert f"covariate {name} is far" in said if name else said == ""


def test_clean_files_give_no_warning_and_no_noise():
    log = whinter(
        f"fit --bed {EXAMPLE}/chr22 --pheno {EXAMPLE}/tox.tsv --cv 0 --max-terms 5 --out m"
    ).err
    log += whinter(f"predict --model m --bed {EXAMPLE}/heldout --pheno {EXAMPLE}/tox.tsv").err
    assert warnings(log) == ""
    assert "Removed 0" not in log
    assert "<bool>" not in whinter("fit --help").out
