"""scikit-learn estimators for `fit`."""

from dataclasses import make_dataclass
from typing import Any, Self

import numpy as np

from whinter_cli.api.analyses import fit
from whinter_cli.api.keywords import names_in
from whinter_cli.api.tables import in_order_of
from whinter_cli.arrays import Floats
from whinter_cli.errors import InputError
from whinter_cli.settings.analysis import EvidenceOptions, PathOptions, SelectionOptions
from whinter_cli.settings.data import VariantOptions

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.utils.validation import check_is_fitted
except ImportError:
    raise ImportError("the estimators need scikit-learn. Install whinter[sklearn].") from None

_GROUPS = (VariantOptions, PathOptions, SelectionOptions, EvidenceOptions)
_FIELDS = [(name, Any, None) for name in names_in(_GROUPS, ("evidence", "map", "threads"))]
_Parameters: Any = make_dataclass(
    "_Parameters", [*_FIELDS, ("covariates", Any, None)], eq=False, repr=False, kw_only=True
)


class _Estimator(_Parameters, BaseEstimator):
    def _fit(self, X: Any, y: Any, family: str, weights: Any) -> Self:
        # No covariate may share these names.
        pheno = {"y_": _for_rows(X, y, "y")}
        pheno |= {} if weights is None else {"weight_": _for_rows(X, weights, "sample_weight")}
        options = {name: getattr(self, name) for name, _, _ in _FIELDS}
        options |= {"evidence": bool(self.evidence), "family": family, "missing_code": "NA"}
        options |= {"pheno": pheno, "weights": None if weights is None else "weight_"}
        self.result_ = fit(**self._split(X), **options)
        self.n_features_in_ = np.shape(X)[1]
        if hasattr(self, "feature_names_in_"):
            del self.feature_names_in_
        if hasattr(X, "iloc") and all(isinstance(name, str) for name in X.columns):
            self.feature_names_in_: np.ndarray = np.array(X.columns, object)
        return self

    def _split(self, X: Any) -> dict[str, Any]:
        """The genotypes and any covariates. Rows may repeat, so they go without their labels."""
        chosen = [] if self.covariates is None else self.covariates
        chosen = [chosen] if np.isscalar(chosen) else list(chosen)
        if hasattr(X, "iloc"):
            X = X.reset_index(drop=True)
            if absent := [name for name in chosen if name not in X.columns]:
                raise InputError(f"X has no column {absent[0]!r}, which covariates names.")
            return {"genotypes": X.drop(columns=chosen), "covar": X[chosen] if chosen else None}
        if not chosen:
            return {"genotypes": X}
        return {"genotypes": np.delete(X, chosen, axis=1), "covar": np.asarray(X)[:, chosen]}

    def _predictions(self, X: Any) -> Floats:
        check_is_fitted(self, "result_")
        if hasattr(self, "feature_names_in_") and not hasattr(X, "iloc"):
            import pandas

            X = pandas.DataFrame(X, columns=self.feature_names_in_)
        table = self.result_.predict(**self._split(X), map=self.map, threads=self.threads)
        return table["prediction"].to_numpy()

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags


def _for_rows(X: Any, values: Any, name: str) -> np.ndarray:
    values = np.ravel(in_order_of(X, values, name))
    if len(values) != np.shape(X)[0]:
        raise InputError(f"{name} has {len(values)} values, but X has {np.shape(X)[0]} rows.")
    return values


class _ScoredByLabel:
    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """scikit-learn's own, with the rows joined as they are in `fit`."""
        weights = None if sample_weight is None else _for_rows(X, sample_weight, "sample_weight")
        return super().score(X, _for_rows(X, y, "y"), weights)  # type: ignore[misc]


class WhinterRegressor(_ScoredByLabel, RegressorMixin, _Estimator):
    """`fit` for a gaussian trait. X holds allele counts, but for the columns in `covariates`.

    The other parameters are those of `fit`, and None leaves one at its default. `result_` is the
    fitted `Result`, whose pairs are tested only with `evidence=True`.
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        return self._fit(X, y, "gaussian", sample_weight)

    def predict(self, X: Any) -> Floats:
        return self._predictions(X)


class WhinterClassifier(_ScoredByLabel, ClassifierMixin, _Estimator):
    """`fit` for two classes, of which the second in sorted order is the cases. Its parameters are
    those of `WhinterRegressor`."""

    def fit(self, X: Any, y: Any) -> Self:
        labels = _for_rows(X, y, "y")
        if not all(label is not None and (label == label) is True for label in labels.tolist()):
            raise InputError("y has missing values. Leave those samples out.")
        self.classes_, cases = np.unique(labels, return_inverse=True)
        if len(self.classes_) != 2:
            raise InputError(f"y has {len(self.classes_)} classes, but must have two.")
        return self._fit(X, cases, "binomial", None)

    def predict_proba(self, X: Any) -> Floats:
        risks = self._predictions(X)
        return np.column_stack([1 - risks, risks])

    def predict(self, X: Any) -> np.ndarray:
        risks = self.predict_proba(X)
        if np.isnan(risks).any():
            raise InputError("some samples lack a covariate, and so have no class. Impute it.")
        return self.classes_[risks.argmax(axis=1)]
