"""A path's finished steps, and all else that its future depends on."""

from dataclasses import dataclass, field, replace

import numpy as np

from whinter_cli.arrays import Floats, Ints
from whinter_cli.lasso.pool import PoolFit
from whinter_cli.lasso.predict import LinearModels
from whinter_cli.lasso.references import References
from whinter_cli.lmm.design import Scale
from whinter_cli.scan.tiles import Query


@dataclass(frozen=True)
class Step:
    """`pairs` holds rows of feature numbers (first, second), with -1 second for a main effect."""

    penalty: float
    pairs: Ints
    weights: Floats
    intercept: float
    effects: Floats
    objective: float
    duality_gap: float
    #: Branches that the step's first bound left open, and pairs that its scans scored.
    opened: int
    scored: int
    #: The same terms' weights with no penalty, if they were asked for.
    unpenalised: Floats | None = None
    #: The dual point of a logistic mixed model, which its weights give only by a solve.
    theta: Floats | None = None

    def with_last_effects_as(self, terms: Ints) -> "Step":
        """Those of the unpenalised columns that are terms, moved among the terms."""
        effects, weights = np.split(self.effects, [len(self.effects) - len(terms)])
        pairs = np.vstack([self.pairs, terms[weights != 0]])
        weights = np.concatenate([self.weights, weights[weights != 0]])
        return replace(self, pairs=pairs, weights=weights, effects=effects, unpenalised=None)

    def blended(self, other: "Step", share: float) -> "Step":
        pairs, weights = weight_matrix([self, other])
        shares = np.array([1 - share, share])
        weights = shares @ weights
        intercept = float(shares @ [self.intercept, other.intercept])
        effects = shares @ [self.effects, other.effects]
        return replace(self, pairs=pairs, weights=weights, intercept=intercept, effects=effects)

    def in_own_units(self, trait: Scale, covariates: Scale) -> "Step":
        """From a model of the standard trait on the standard covariates."""
        unit = float(trait.unit)
        effects = unit * self.effects / covariates.unit
        intercept = trait.origin + unit * self.intercept - np.sum(effects * covariates.origin)
        return replace(
            self,
            penalty=unit * self.penalty,
            weights=unit * self.weights,
            intercept=float(intercept),
            effects=effects,
            objective=unit**2 * self.objective,
        )

    def relaxed(self, share: float) -> Floats:
        assert self.unpenalised is not None
        return self.weights + share * (self.unpenalised - self.weights)


def weight_matrix(steps: list[Step]) -> tuple[Ints, Floats]:
    """Every term that the steps use, and their weights as (step, term)."""
    pairs = np.concatenate([step.pairs for step in steps])
    terms, places = np.unique(pairs, axis=0, return_inverse=True)
    weights = np.zeros((len(steps), len(terms)))
    rows = np.arange(len(steps)).repeat([len(step.weights) for step in steps])
    weights[rows, places.ravel()] = np.concatenate([step.weights for step in steps])
    return terms, weights


@dataclass
class Scan:
    """A scan in progress. `rest` is NaN for the branches still to do."""

    query: Query
    branches: Ints
    slot: int
    #: Whether it covers every open branch at the current dual point itself.
    final: bool
    rest: Floats
    found: list[Ints] = field(default_factory=list)


@dataclass
class Round:
    """Progress within the current step."""

    scans: int = 0
    opened: int = 0
    scored: int = 0
    #: The largest bound among the branches closed at the current dual point.
    closed_top: float = 0.0
    #: The branches not yet closed at the current dual point; None stands for all.
    unsettled: Ints | None = None
    #: Whether the current dual point itself has been scanned at, if only with rounding.
    scanned_here: bool = False


@dataclass
class PathState:
    pool: Ints
    references: References
    fit: PoolFit
    #: Empty until lambda_max is known.
    penalties: Floats
    steps: list[Step] = field(default_factory=list)
    #: The pool's solutions at the steps after the current one.
    forecast: list[PoolFit] = field(default_factory=list)
    round: Round = field(default_factory=Round)
    scan: Scan | None = None
    #: Why the path ended: no_terms, max_terms, saturated or last_lambda. Empty while it runs.
    ending: str = ""


def as_models(steps: list[Step]) -> LinearModels:
    intercepts = np.array([step.intercept for step in steps])
    effects = np.array([step.effects for step in steps])
    return LinearModels(*weight_matrix(steps), intercepts, effects)
