"""The record of counts: each row is multinomial, given its total and its true composition."""

from __future__ import annotations

from typing import Any

import numpy as np
from jax import Array

from ..data.observations import Observations
from ..distributions import SimplexDistribution
from ..distributions.counts import count_cdf, counts_of, log_count_mass
from ..special.arrays import Numeric
from .parameters import Values
from .records import Record


class Counts(Record):
    """A zero is a count that happened to be 0."""

    def positive_shares(self, data: Observations) -> np.ndarray:
        padded = data.x + 0.5
        return padded / padded.sum(axis=1, keepdims=True)

    def log_likelihoods(
        self, law: SimplexDistribution, values: Values, x: Array, limits: Array
    ) -> Array:
        return log_count_mass(law, x)

    def rows(self, law: SimplexDistribution, values: Values, totals: Numeric) -> Any:
        return counts_of(law, totals)

    def levels(
        self, law: SimplexDistribution, values: Values, data: Observations
    ) -> tuple[Numeric, Numeric]:
        totals = data.x.sum(axis=1)
        return count_cdf(law, totals, data.x - 1), count_cdf(law, totals, data.x)

    def note(self, data: Observations) -> str:
        totals = data.x.sum(axis=1)
        return f"The rows are counts, with totals from {totals.min():.0f} to {totals.max():.0f}."
