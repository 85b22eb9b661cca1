"""The models that a fit writes, one for each step, and what validation says of them."""

from dataclasses import dataclass, replace

import numpy as np

from whinter_cli.arrays import Floats
from whinter_cli.lasso.state import Step
from whinter_cli.lmm.design import Scale
from whinter_cli.lmm.kernel import KernelPart
from whinter_cli.settings.analysis import PathOptions
from whinter_cli.tuning.validation import Gain, Validation


@dataclass(frozen=True)
class Outcome:
    options: PathOptions
    steps: list[Step]
    selected: int
    validation: Validation | None = None
    #: The random effect's share of the variance, and the part of that which is the kernel's.
    h2: float = 0.0
    kernel_share: float = 0.0
    #: Its (step, SNP) weights on standardised counts, and the part that needs the training samples.
    polygenic: Floats | None = None
    kernel: KernelPart | None = None
    #: Shares of the way to the unpenalised weights, to the lasso without pairs, and to no terms.
    relaxation: float = 0.0
    blend: float = 0.0
    shrinkage: float = 0.0
    #: The selected model's gain over the best without pairs, and over GBLUP, where those were run.
    pair_gain: Gain | None = None
    gblup_gain: Gain | None = None

    @property
    def is_mixed(self) -> bool:
        return bool(self.options.mixed) or self.polygenic is not None

    def validated(self, curve: Validation, rule: str) -> "Outcome":
        return replace(self, validation=curve, selected=curve.select(rule))

    def in_own_units(self, trait: Scale, covariates: Scale) -> "Outcome":
        """From models of the standard trait on the standard covariates."""
        unit = float(trait.unit)
        steps = [step.in_own_units(trait, covariates) for step in self.steps]
        if self.options.mixture:  # In place of a penalty it has a threshold for z.
            steps = [replace(step, penalty=step.penalty / unit) for step in steps]
        gains = (self.pair_gain, self.gblup_gain)
        pair_gain, gblup_gain = (gain and Gain(*(unit**2 * x for x in gain)) for gain in gains)
        return replace(
            self,
            steps=steps,
            validation=self.validation and self.validation.in_own_unit(unit),
            polygenic=None if self.polygenic is None else unit * self.polygenic,
            kernel=self.kernel and replace(self.kernel, weights=unit * self.kernel.weights),
            pair_gain=pair_gain,
            gblup_gain=gblup_gain,
        )

    def towards(self, other: "Outcome", share: float) -> "Outcome":
        """With every step moved that share of the way to the other's only one."""

        def average(ours: Floats | None, theirs: Floats | None) -> Floats:
            mine = np.zeros((len(self.steps), 1)) if ours is None else ours
            return (1 - share) * mine + (0.0 if theirs is None else share * theirs)

        polygenic = None
        kernel = self.kernel or other.kernel
        if self.h2 or other.h2:
            polygenic = average(self.polygenic, other.polygenic)
        if kernel:
            weights = (each.kernel.weights if each.kernel else None for each in (self, other))
            kernel = replace(kernel, weights=average(*weights))
        return replace(
            self,
            steps=[step.blended(other.steps[0], share) for step in self.steps],
            h2=self.h2 + share * (other.h2 - self.h2),
            kernel_share=self.kernel_share + share * (other.kernel_share - self.kernel_share),
            polygenic=polygenic,
            kernel=kernel,
        )
