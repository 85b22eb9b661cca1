"""What a reader needs to judge a run: its warnings, its adjustments and its methods."""

from typing import Any

from whinter_cli.io.results.manifest import GXE, SEARCH
from whinter_cli.io.results.result import ResultFolder
from whinter_cli.report import html
from whinter_cli.runtime.progress import listed

MOST_WARNINGS = 30
MOST_CONDITIONED = 20
MODELS = {"gaussian": "linear", "binomial": "logistic", "cox": "proportional hazards"}


def warnings(folder: ResultFolder) -> list[str]:
    return [html.paragraph(line, "note") for line in folder.warnings()[:MOST_WARNINGS]]


def paragraph(folder: ResultFolder) -> str:
    about = folder.manifest
    options = about["options"]
    sentences = [
        f"We analysed {sample_counts(about['samples']['kept'], about['samples'])} and"
        f" {about['snps']['kept']:,} SNPs with a minor allele frequency of at least"
        f" {options['maf']:g}, using whinter {about['whinter_version']}."
    ]
    if about["family"] == "cox" and "events" in about["samples"]:
        sentences.append(follow_up(options))
    if options.get("allele") == "given":
        sentences.append("Each SNP was counted by the allele that its file gave.")
    if options.get("rank_normal"):
        sentences.append("The trait was replaced by its normal scores.")
    if options.get("records"):
        sentences.append(
            f"Each sample's records were adjusted for {in_a_sentence(options['records'])} in a"
            " mixed model, and their mean was weighted by its precision."
        )
    if folder.kind not in (SEARCH, GXE):
        sentences += _fit(about)
    if "values" in folder.table_names():
        sentences.append(
            "The polygenic effect was then estimated from all the traits at once, with genetic and"
            " residual covariances by penalised restricted likelihood."
        )
    if about.get("evidence"):
        sentences += _tests(folder)
    return html.paragraph(" ".join(sentences), "lead")


def sample_counts(samples: int, counts: dict[str, Any]) -> str:
    """An earlier release did not count the cases."""
    detail = f" ({counts['events']:,} events)" if "events" in counts else ""
    if "cases" in counts:
        detail = f" ({counts['cases']:,} cases and {samples - counts['cases']:,} controls)"
    return f"{samples:,} samples{detail}"


def follow_up(options: dict[str, Any]) -> str:
    parts = ["ties followed Efron's rule"]
    if options.get("entry"):
        parts.append(f"a sample was at risk only after its {options['entry']}")
    if options.get("strata"):
        parts.append(f"each combination of {in_a_sentence(options['strata'])} had its own baseline")
    checked = "Schoenfeld residuals tested that they were proportional."
    return f"In the hazards, {in_a_sentence(parts)}. {checked}"


def conditioning(snps: list[str]) -> list[str]:
    return [f"The tests were conditioned on {listed(snps, MOST_CONDITIONED)}."] * bool(snps)


def pair_thresholds(alpha: float, factors: list[float], loci: int) -> str:
    p = [f"{alpha / factor:.2g}" for factor in factors]
    sentence = f"A pair was significant at p below {p[0]}"
    if loci and len(set(p)) > 1:
        sentence += f", or below {p[1]} if one of its SNPs was a locus"
        sentence += f" and {p[2]} if both were" * (loci > 1)
    return f"{sentence}."


def in_a_sentence(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _fit(about: dict[str, Any]) -> list[str]:
    model = about.get("model", {})
    options = about["options"]
    if model.get("mixture"):
        return [
            "All SNPs were fitted at once under a mixture-of-normals prior, with the pairs that one"
            " search of the residual found, and were validated on held-out samples."
        ]
    sentences = []
    if options.get("tune"):
        sentences.append("The kind of model was chosen among several on held-out samples.")
    if not model.get("with_terms", True):
        kind = "GBLUP" if model["mixed"] else "one of the covariates alone"
        return [*sentences, f"It was {kind}{', with a Gaussian kernel' * bool(model['kernel'])}."]
    penalty = model.get("pair_penalty", 1.0 if options["max_order"] > 1 else None)
    terms = f"SNPs and all their pairs, at a pair penalty of {penalty:g}," if penalty else "SNPs"
    beside = " beside a polygenic random effect" * bool(model.get("mixed"))
    beside += " with a Gaussian kernel" * bool(model.get("kernel"))
    is_validated = options["cv"] or options.get("split_col")
    chosen = "its step was chosen on held-out samples" if is_validated else "its last step was kept"
    sentences.append(f"The exact lasso path over all {terms} was fitted{beside}, and {chosen}.")
    further = {
        "free_terms": "Significant SNPs and pairs had no penalty.",
        "relaxation": "The weights were moved {:.0%} of the way to those of an unpenalised refit.",
        "blend": "The model was averaged with the lasso without pairs, which had a weight of"
        " {:.2f}.",
        "shrinkage": "The result was averaged with GBLUP, which had a weight of {:.2f}.",
    }
    sentences += [text.format(model[name]) for name, text in further.items() if model.get(name)]
    return sentences


def _tests(folder: ResultFolder) -> list[str]:
    about = folder.manifest
    options = about["options"]
    facts = about["evidence"]
    pcs = [f"PC{number}" for number in facts.get("pcs", [])]
    adjustments = [*about.get("covariates", []), *pcs, "the loci"]
    adjustments += ["a polygenic random effect"] * (options.get("mixed") is not False)
    model = MODELS[facts.get("family", about["family"])]
    adjusted = f"adjusted for {in_a_sentence(adjustments)}"
    in_model = f"was tested beside its main effects in a {model} model, {adjusted}."
    if folder.kind == GXE:
        sentences = _exposure_tests(about, in_model)
    elif folder.kind == SEARCH:
        listed = "listed " * bool(options["pairs"])
        sentences = [f"Each of {about['pairs_searched']:,} {listed}pairs {in_model}"]
        sentences += [_patterns(options), *_screen(facts) * (not options["pairs"])]
    else:
        sentences = [f"Each selected pair {in_model}"]
    rate = f"the family-wise error rate at {options['alpha']:g}"
    if options.get("fdr"):
        rate = f"the false discovery rate at {options['fdr']:g}"
    sentences.append(f"We controlled {rate} over the effective number of tests.")
    first = " With k findings, k times that p was enough." * bool(options.get("fdr"))
    if "threshold" in facts:
        sentences.append(f"A SNP was significant at p below {facts['threshold']:.2g}.{first}")
    elif "tier_factors" in facts:
        level = options.get("fdr") or options["alpha"]
        loci = len(folder.table("loci").get("snp", ()))
        sentences.append(f"A SNP was a locus at p below {facts['locus_threshold']:.2g}.")
        sentences.append(pair_thresholds(level, facts["tier_factors"], loci) + first)
    given = options.get("condition")
    sentences += conditioning(about.get("conditioned", [given] * bool(given)))
    if "curve" in facts or "curves" in facts:
        sentences.append(
            "Each finding was tested again beside a monotone curve of the summed effects."
        )
    return sentences


def _screen(facts: dict[str, Any]) -> list[str]:
    if facts.get("screen") != "staged":
        return ["The screen of the pairs was full, and used every sample for every pair."]
    return [
        f"The screen of the pairs was staged: a first look at the most informative"
        f" {facts['first_look']:.0%} of the samples lost at most 1 in 100 of the pairs that only"
        " just pass. Every reported figure is from all samples."
    ]


def _patterns(options: dict[str, Any]) -> str:
    if options["pairs"]:
        return "A pair that was listed with its codings kept them."
    if options["encoding"] == "any":
        return (
            "Each pair was tried with dominant, recessive, additive and heterozygote codings at"
            " both SNPs, and the correction allowed for that choice."
        )
    return f"Both SNPs had the {options['encoding']} coding."


def _exposure_tests(about: dict[str, Any], in_model: str) -> list[str]:
    options = about["options"]
    within = about["evidence"].get("within_samples", [])
    names = [name for name in options["exposure"] if name not in within]
    if options.get("polygenic"):
        names[-1] = "a cross-fitted polygenic score from the other chromosomes"
    sentences = []
    if names:
        sentences.append(f"Each SNP's product with {in_a_sentence(names)} {in_model}")
    if within:
        sentences.append(
            f"Each SNP's product with {in_a_sentence(within)} was tested in the records, by a score"
            " test with a random effect for each sample, and the exposure's products with any"
            " covariates and PCs. Its variance was a sandwich over the samples, raised for what"
            " relatives share."
        )
    return sentences
