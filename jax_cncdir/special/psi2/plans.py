"""Sizes of the rule that rows of Psi2 can share, and which of them is long enough."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arrays import sum_leading


class Plan(NamedTuple):
    """Sizes of the rule and of the polynomials, and how far they reach.

    The error stays below 1e-11 while a `Demand` is within `total` and `forced`, and no series has a
    mean index above `each` at t = a + `each_at`. The limits come from a search against
    the defining series in extended precision.
    """

    nodes: int
    terms: int
    power_terms: int
    """Terms of the power series. Any beyond `terms` are economised into those."""
    total: float
    forced: float
    each: float
    each_at: float
    any_a: bool = True
    """False if the limits hold only for NcDir's a, which is the sum of b."""


SHORT = Plan(9, 18, 40, 18.0, 3.0, 5.8, 14)
MEDIUM = Plan(12, 24, 40, 25.0, 3.6, 8.0, 14)
# Economising would cancel here: these series grow by many orders of magnitude over their range.
LONG = Plan(24, 88, 88, 56.0, 9.0, 40.0, 70, any_a=False)

_HORIZON = 45


class Demand(NamedTuple):
    """What rows ask of a plan. That of several sets of rows is the maximum of each field."""

    largest: Array
    """The largest argument of each part, of shape (parts, 1)."""
    total: Array
    """The sum of the mean indices of a row's series, at t = a + 45."""
    forced: Array
    """About how many of a row's series already grow like t at t = 5, which no tilt offsets."""

    def over_rows(self) -> Demand:
        """The demand of all the rows of `row_demands`."""
        return Demand(self.largest.max(axis=1, keepdims=True), self.total.max(), self.forced.max())

    def tilt(self, a: Array) -> Array:
        """The tilt of `radau_rule` that suits these rows."""
        return 0.6 * self.total / (a + _HORIZON)


def _mean_index(b: Array, y: Array) -> Array:
    """An upper bound on y 0F1'(b; y) / 0F1(b; y), by a continued fraction. It is tight at b = 0."""
    return y / (0.5 * (b - 1) + jnp.sqrt(0.25 * (b + 1) ** 2 + y))


def row_demands(a: Array, b: Array, z: Array) -> Demand:
    """The demand of each row of z, of shape (parts, rows), on a last axis."""
    total = sum_leading(_mean_index(b, z * (a + _HORIZON)))
    return Demand(z, total, sum_leading(z / (0.2 * b + z)))


def first_accurate(plans: Sequence[Plan], a: Array, b: Array, demand: Demand) -> Array:
    """The index of the first plan that meets the demand, or the number of plans if none does."""
    nodes, _, _, total, forced, each, each_at, any_a = np.array(plans, b.dtype).T
    good = (demand.total <= total) & (demand.forced <= forced) & (a > 0) & jnp.all(b > 0)
    good &= jnp.all(demand.largest * (a + each_at) <= each * (each + b), axis=0)
    good &= (any_a > 0) | (abs(a - b.sum()) <= 1e-3 * a)
    # The product of the factors is not taken in logarithms, so it must stay well in range.
    y = demand.largest * (a + 4 * nodes + 7 * jnp.sqrt(a)) * (1 + demand.tilt(a))
    log_bound = jnp.sum(jnp.log1p(y / b) + jnp.minimum(2 * jnp.sqrt(y), y / (b + 1)), axis=0)
    good &= log_bound < (560 if b.dtype == np.float64 else 53)
    return jnp.min(jnp.where(good, np.arange(len(plans), dtype=np.int32), len(plans)))
