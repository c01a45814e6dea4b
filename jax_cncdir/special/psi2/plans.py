"""The polynomials of `summed`, and how far each plan of them reaches."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import linalg, special

from ..arrays import einsum, powers, sum_leading


class Plan(NamedTuple):
    """Sizes of Laguerre's rule and of the polynomials, and the rows that they serve to 1e-11.

    The limits come from a search against the defining series in extended precision.
    """

    nodes: int
    terms: int
    total: float
    """The most that `Demand.total` may be."""
    forced: float
    """The most that `Demand.forced` may be."""
    each: float
    """The most that any one series' mean index may be, at t = a + `_EACH_AT`."""


# With three parts and shapes near 1, these serve noncentralities up to about 4 and 8.
SHORT = Plan(nodes=10, terms=18, total=18.0, forced=3.0, each=5.8)
MEDIUM = Plan(nodes=13, terms=24, total=25.0, forced=3.6, each=8.0)

# Terms of the power series that are economised into a plan's. Later ones are below rounding.
POWER_TERMS = 40
# How far beyond a the demands are taken: where that search found them to predict the error best.
_TOTAL_AT, _EACH_AT = 45, 14
# A series is half way to growing like t where z t = b. It is forced if that is before this t.
_FORCED_AT = 5
# The tilt offsets this share of the growth at t = a + `_TOTAL_AT`, which the search found best.
_TILT_SHARE = 0.6
# The product of the factors is not taken in logarithms, so it must stay this far within range.
_SHARE_OF_RANGE = 0.6
# The last node is below a + 4 nodes + 7 sqrt(a).
_PER_NODE, _DEVIATIONS = 4, 7
# The powers of a basis come as products from runs of this length, which divides the plans' terms.
_RUN = 6


class Demand(NamedTuple):
    """What rows ask of a plan. That of several sets of rows is the maximum of each field."""

    widest: Array
    """The largest x of each part."""
    total: Array
    """The sum of the mean indices of a row's series."""
    forced: Array
    """About how many of a row's series already grow like t, which no tilt offsets."""

    def over_rows(self) -> Demand:
        """The demand of all the rows of `row_demands`."""
        return Demand(self.widest.max(axis=1, keepdims=True), self.total.max(), self.forced.max())

    def tilt(self, a: Array) -> Array:
        """The tilt of Laguerre's rule that suits these rows."""
        return _TILT_SHARE * self.total / (a + _TOTAL_AT)


def row_demands(a: Array, b: Array, rate: Array, x: Array) -> Demand:
    """The demand of each row of z = rate x, of shape (parts, rows), on a last axis."""
    z = rate * x
    y = z * (a + _TOTAL_AT)
    # An upper bound on y 0F1'(b; y) / 0F1(b; y), by a continued fraction. It is tight at b = 0.
    index = y / (0.5 * (b - 1) + jnp.sqrt(0.25 * (b + 1) ** 2 + y))
    return Demand(x, sum_leading(index), sum_leading(z / (b / _FORCED_AT + z)))


def first_accurate(plans: Sequence[Plan], a: Array, b: Array, rate: Array, demand: Demand) -> Array:
    """The index of the first plan that meets the demand, or the number of plans if none does."""
    nodes, _, total, forced, each = np.array(plans, b.dtype).T
    largest = rate * demand.widest
    good = (demand.total <= total) & (demand.forced <= forced) & (a > 0)
    good &= jnp.all((b > 0) & (rate >= 0) & (largest * (a + _EACH_AT) <= each * (each + b)), axis=0)
    y = largest * (a + _PER_NODE * nodes + _DEVIATIONS * jnp.sqrt(a)) * (1 + demand.tilt(a))
    log_bound = jnp.sum(jnp.log1p(y / b) + jnp.minimum(2 * jnp.sqrt(y), y / (b + 1)), axis=0)
    good &= log_bound < _SHARE_OF_RANGE * np.log(np.finfo(b.dtype).max)
    return jnp.min(jnp.where(good, np.arange(len(plans), dtype=np.int32), len(plans)))


@cache
def _economiser(terms: int) -> np.ndarray:
    """The map from c + x Q(x), as a power series, to the basis x, x u, x u**2, ..., 1; u = 2x - 1.

    Q is cut off as a Chebyshev series on [0, 1], which needs fewer terms. The constant stays
    exact, since it may be tiny beside Q.
    """
    k, j = np.arange(POWER_TERMS - 1), np.arange(terms - 1)[:, None]
    to_chebyshev = special.comb(2 * k, k - j) * np.where(j == 0, 1, 2) / 4.0**k
    basis = [np.polynomial.chebyshev.cheb2poly(row) for row in np.eye(terms - 1)]
    to_basis = np.array([np.pad(p, (0, terms - 1 - len(p))) for p in basis]).T @ to_chebyshev
    return np.roll(linalg.block_diag(1, to_basis), -1, axis=0)


def economise(plan: Plan, x: Array, transpose: bool = False) -> Array:
    """Map the last axis from powers to the plan's basis, or by the transpose of that map."""
    matrix = _economiser(plan.terms).astype(x.dtype)
    flat = einsum("rk,kj->rj", x.reshape(-1, x.shape[-1]), matrix if transpose else matrix.T)
    return flat.reshape(*x.shape[:-1], -1)


def basis_at(plan: Plan, x: Array) -> Array:
    """The plan's basis at x in [0, 1], of shape (parts, terms, rows)."""
    u = 2 * x - 1
    high, low = powers(u**_RUN, plan.terms // _RUN, axis=1)[:, :, None], powers(u, _RUN, axis=1)
    is_constant = np.arange(plan.terms).reshape(-1, _RUN, 1) == plan.terms - 1
    basis = jnp.where(is_constant, 1, x[:, None, None] * high * low[:, None])
    return basis.reshape(len(x), plan.terms, -1)
