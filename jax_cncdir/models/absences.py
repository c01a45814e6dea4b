"""The record of absent parts: each is missing from a row with a probability of its own."""

from __future__ import annotations

from typing import Any

import numpy as np
from jax import Array
from numpyro.distributions import constraints

from ..data.observations import Observations
from ..distributions import SimplexDistribution
from ..distributions.absence_cdf import absence_cdf_given_others
from ..distributions.absences import absences_of, log_absence_density, mean_shares
from ..special.arrays import Numeric
from .parameters import Parameter, Values
from .records import Record

ABSENCE = "absence"


class Absent(Record):
    """A zero is a part that is not there. The parts present follow the family on those parts."""

    def parameters(self, parts: int) -> list[Parameter]:
        return [Parameter(ABSENCE, (parts,), constraints.unit_interval)]

    def starts(self, data: Observations) -> Values:
        return {ABSENCE: np.average(data.x == 0, axis=0, weights=data.weights)}

    def positive_shares(self, data: Observations) -> np.ndarray:
        present = data.x > 0
        typical = (data.x.sum(axis=0) + 1 / len(data.parts)) / (present.sum(axis=0) + 1)
        filled = np.where(present, data.x, typical)
        return filled / filled.sum(axis=1, keepdims=True)

    def log_likelihoods(
        self, law: SimplexDistribution, values: Values, x: Array, limits: Array
    ) -> Array:
        return log_absence_density(law, values[ABSENCE], x)

    def composition(self, law: SimplexDistribution, values: Values) -> Any:
        return absences_of(law, values[ABSENCE], validate_args=False)

    def mean(self, law: SimplexDistribution, values: Values, shares: Any = None) -> Array:
        if shares is None:
            return self.composition(law, values).mean
        return mean_shares(shares, values[ABSENCE])

    def levels(
        self, law: SimplexDistribution, values: Values, data: Observations
    ) -> tuple[Numeric, Numeric]:
        return absence_cdf_given_others(law, values[ABSENCE], data.x)

    def note(self, data: Observations) -> str:
        return f"{np.sum(data.x == 0)} zeros were read as parts that are absent."
