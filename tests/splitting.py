"""Simulates unrelated samples, and analyses them whole or as the cohorts of a consortium."""

import numpy as np

import whinter_cli as wh

QUICK = {"pcs": 0, "mixed": False, "threads": 1, "missing_code": "NA"}


def z(values):
    return (values - values.mean(axis=0)) / values.std(axis=0)


def pair(counts, first, second):
    return z(z(counts[:, first] > 0) * z(counts[:, second] > 0))


def unrelated(samples, snps, seed):
    random = np.random.default_rng(seed)
    return random, random.binomial(2, random.uniform(0.2, 0.5, snps), (samples, snps))


def in_each(analyse, parts, counts, pheno, covar=None, **options):
    width = counts.shape[1]
    places = {"snp": range(width), "chrom": 1 + np.arange(width) % 20}
    places["pos"] = 1 + 5_000_000 * np.arange(width)
    parts = np.array_split(np.arange(len(counts)), parts) if isinstance(parts, int) else parts
    pheno = pheno if isinstance(pheno, dict) else {"y": pheno}
    return [
        analyse(
            genotypes=counts[rows],
            pheno={name: column[rows] for name, column in pheno.items()},
            covar=covar and {name: column[rows] for name, column in covar.items()},
            map=places,
            **QUICK | options,
        )
        for rows in parts
    ]


def two_rounds(*given, top=60, **options):
    first = wh.combine(in_each(wh.epistasis, *given, top=top, **options))
    return wh.combine(in_each(wh.epistasis, *given, pairs=first, **options))


def found(result, verdict="interaction"):
    (name,) = {"pairs", "exposures"} & result.tables.keys()
    rows = [row for row in result.tables[name].to_pylist() if row["verdict"] == verdict]
    return {tuple(sorted(int(row[n]) for n in ("snp", "snp1", "snp2") if n in row)) for row in rows}
