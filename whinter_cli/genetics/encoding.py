"""The features that an encoding gives the lasso: one for each SNP, or up to two with `any`."""

import numpy as np

from whinter_cli.arrays import Floats, Ints
from whinter_cli.genetics import codings
from whinter_cli.genetics.codings import codings_of, feature_ids, first_coding, snps_of
from whinter_cli.genetics.genotypes import Genotypes
from whinter_cli.packed import scratch
from whinter_cli.packed.features import Features


def lasso_ids(
    genotypes: Genotypes, fill: Floats, encoding: str, min_carrier_freq: float = 0.0
) -> Ints:
    """The sorted IDs of the kept SNPs' features."""
    ids = feature_ids(np.arange(len(genotypes)), first_coding(encoding))
    if encoding != "any":
        return ids
    none, one, two = genotypes.tallies().T
    # With no heterozygote, as in inbred lines, the recessive feature only repeats the dominant one.
    carriers = np.where(fill > 0, genotypes.samples - none, one + two)
    is_kept = (two > 0) & (two < carriers) & (two >= min_carrier_freq * genotypes.samples - 1e-9)
    return np.union1d(ids, feature_ids(np.flatnonzero(is_kept), codings.RECESSIVE))


def encode(genotypes: Genotypes, fill: Floats, encoding: str, ids: Ints) -> Features:
    """The features with these sorted IDs. `fill` has each SNP's value under its first coding."""
    snps = snps_of(ids)
    features = genotypes.features(first_encoding(encoding), fill)
    is_second = codings_of(ids) != first_coding(encoding)
    if len(ids) == len(genotypes) and not is_second.any():
        return features
    bits = scratch.rows_of(features.bits, snps)
    if is_second.any():
        # The minor allele's homozygotes are never the majority, so a missing call is not one.
        seconds = genotypes[snps[is_second]]
        bits[is_second] = seconds.features("recessive", np.zeros(len(seconds))).bits
    return Features(bits, genotypes.samples)


def ids_of_terms(terms: Ints, ids: Ints) -> Ints:
    """From places among `ids` to IDs. The -1 of a main effect stays."""
    return np.append(ids, -1)[terms]


def places_of_terms(terms: Ints, ids: Ints) -> Ints:
    """From IDs to places among the sorted `ids`. The -1 of a main effect stays."""
    return np.where(terms >= 0, np.searchsorted(ids, terms), -1)


def among_snps(ids: Ints, snps: Ints) -> Ints:
    """The same features' IDs once only the sorted `snps` are kept."""
    return feature_ids(places_of_terms(snps_of(ids), snps), codings_of(ids))


def first_encoding(encoding: str) -> str:
    """The encoding that gives each SNP only its first feature."""
    return codings.CODINGS[first_coding(encoding)]
