"""How a user's covariate becomes numeric columns, the same way in every cohort."""

from dataclasses import dataclass

import numpy as np

from whinter_cli.arrays import Floats

NAMED = "named"
UNNAMED = "unnamed"
OWN_SEX = "sex"
OWN_DIRECTION = "direction"
#: The origins of the covariates that come with the genotypes.
OWN = (OWN_SEX, OWN_DIRECTION)


@dataclass(frozen=True)
class Covariate:
    name: str
    #: Every level seen in training, or None for a numeric covariate.
    levels: list[str] | None = None
    #: The levels that have an indicator column. The others make up the baseline.
    indicators: list[str] | None = None
    #: A numeric covariate's mean and standard deviation in training, where the model has them.
    moments: list[float] | None = None
    #: Where it came from: a column with a header, one without, or the genotype file.
    origin: str | None = None

    def column_names(self) -> list[str]:
        if self.indicators is None:
            return [self.name]
        return [f"{self.name}={level}" for level in self.indicators]

    def encode(self, values: np.ndarray) -> Floats:
        """(sample, column), with NaN for a missing value."""
        if self.indicators is None:
            return values[:, None]
        column = values[:, None]
        return np.where(column == "", np.nan, column == np.array(self.indicators, object))


def is_present(values: np.ndarray) -> np.ndarray:
    return values != "" if values.dtype == object else ~np.isnan(values)
