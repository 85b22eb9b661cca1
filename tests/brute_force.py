"""Independent answers, from the explicit matrix of all main effects and pairs."""

import numpy as np
from running import numbers, table
from scipy.special import expit, xlogy


def pair_matrix(x):
    first, second = np.triu_indices(x.shape[1], 1)
    return np.hstack([x, x[:, first] * x[:, second]])


def without(covariates, values):
    """`values` less their projection on the intercept and the covariates."""
    basis = np.linalg.qr(np.column_stack([np.ones(len(values)), covariates]))[0]
    return values - basis @ (basis.T @ values)


def largest_score(x, theta, max_order=2):
    pairs = np.triu((x.T * theta) @ x, 1) if max_order == 2 else 0
    return max(np.abs(pairs).max(), np.abs(theta @ x).max())


def certify(x, y, covariates, fitted, weights, penalty, family, max_order=2):
    """The objective, the relative duality gap and the largest score."""
    residual = y - (fitted if family == "gaussian" else expit(fitted))
    theta = without(covariates, residual)
    top = largest_score(x, theta, max_order)
    theta = theta * min(1, penalty / top)
    if family == "gaussian":
        loss, dual = residual @ residual / 2, theta @ without(covariates, y) - theta @ theta / 2
    else:
        q = np.clip(y - theta, 0, 1)
        loss = np.sum(np.logaddexp(0, fitted) - y * fitted)
        dual = -np.sum(xlogy(q, q) + xlogy(1 - q, 1 - q))
    objective = loss + penalty * np.abs(weights).sum()
    return objective, 1 - dual / objective, top


def term_columns(x, pairs):
    return np.array([x[:, j] * (1 if k < 0 else x[:, k]) for j, k in pairs]).reshape(-1, len(x)).T


def assert_exact_path(path, x, y, covariates=None, max_order=2, limit=1e-8):
    covariates = np.zeros((len(y), 0)) if covariates is None else covariates
    columns = term_columns(x, path.terms)
    for step, (penalty, weights) in enumerate(zip(path.lambdas, path.coefficients, strict=True)):
        fitted = (
            path.intercepts[step]
            + covariates @ path.covariate_coefficients[step]
            + columns @ weights
        )
        objective, gap, top = certify(
            x, y, covariates, fitted, weights, penalty, path.family, max_order
        )
        assert abs(gap) <= limit, step
        assert abs(path.objectives[step] / objective - 1) <= limit
        assert 0 <= path.duality_gaps[step] <= 1e-8
        assert step or abs(top / penalty - 1) <= limit
    assert path.coefficients[-1].any()


def terms_of(rows):
    return [(int(row["index1"]), int(row["index2"].replace("NA", "-1"))) for row in rows]


def score_at(folder, step, x):
    rows = [row for row in table(f"{folder}/coefficients.tsv") if int(row["step"]) == step]
    weights = numbers(rows, "coefficient")
    return term_columns(x, terms_of(rows)) @ weights, weights


def fitted_at(folder, step, x):
    """The training samples' linear predictor, from the output tables alone."""
    samples = table(f"{folder}/samples.tsv")
    fitted = float(table(f"{folder}/path.tsv")[step]["intercept"]) + score_at(folder, step, x)[0]
    for row in table(f"{folder}/covariates.tsv"):
        if int(row["step"]) == step:
            fitted = fitted + float(row["coefficient"]) * numbers(samples, row["name"])
    return fitted


def assert_exact_fit(folder, cohort, encoding="dominant", family="gaussian", max_order=2):
    samples = table(f"{folder}/samples.tsv")
    assert [(row["FID"], row["IID"]) for row in samples] == cohort.ids
    x, y = cohort.features(encoding), numbers(samples, "y")
    covariates = (
        np.array([numbers(samples, name) for name in list(samples[0])[3:]]).reshape(-1, len(y)).T
    )
    for step, row in enumerate(table(f"{folder}/path.tsv")):
        fitted, weights = fitted_at(folder, step, x), score_at(folder, step, x)[1]
        objective, gap, top = certify(
            x[:, cohort.kept(encoding)],
            y,
            covariates,
            fitted,
            weights,
            float(row["lambda"]),
            family,
            max_order,
        )
        assert abs(gap) <= 1e-8
        assert abs(float(row["objective"]) / objective - 1) <= 1e-9
        assert int(row["n_terms"]) == len(weights)
        assert step or abs(top / float(row["lambda"]) - 1) <= 1e-9
    assert step > 1
