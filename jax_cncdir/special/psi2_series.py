"""Humbert's Psi2 for small arguments and parameters that all rows share.

Psi2 is the mean of prod_i 0F1(b_i; z_i T) over T ~ Gamma(a), and one Gauss rule serves all rows.
With each 0F1 truncated, a factor at all nodes is one matrix product of a table with the powers of
the row's argument.
"""

from __future__ import annotations

from functools import cache, reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import linalg, special

from .arrays import in_blocks, powers, sum_leading
from .hyp0f1_tables import series_table
from .jets import log_jet
from .psi2_rule import radau_rule
from .psi2_sums import Rule, finish, node_sums, weight_sums


class Plan(NamedTuple):
    """Sizes of the rule and of the polynomials, and how far they reach.

    The error stays below 1e-11 while a `Demand` is within `total` and `forced`, and no series has a
    mean index above `each` at t = a + 14. The limits were found by a search against longer rules.
    """

    nodes: int
    terms: int
    total: float
    forced: float
    each: float


class Demand(NamedTuple):
    """What rows ask of a plan. That of several sets of rows is the maximum of each field."""

    largest: Array
    """The largest argument of each part, of shape (parts, 1)."""
    total: Array
    """The sum of the mean indices of a row's series, at t = a + 45."""
    forced: Array
    """About how many of a row's series already grow like t at t = 5, which a tilt cannot offset."""


# On few rows the fixed costs dominate, so a plan that reaches further comes almost free.
_FEW_ROWS, _FEW_ELEMENTS = 512, 4096
FOR_FEW, _FOR_MANY = Plan(12, 23, 25.0, 3.6, 8.0), Plan(9, 17, 18.0, 3.0, 5.8)
# Terms of the power series that are economised into a plan's.
POWER_TERMS = 40
# Rows times parts in one block, which keeps its nodes in the processor's cache.
_BLOCK_ELEMENTS = 6144
EXACT = lax.Precision.HIGHEST


def plan_for(z: Array) -> Plan:
    return FOR_FEW if z.shape[1] <= _FEW_ROWS and z.size <= _FEW_ELEMENTS else _FOR_MANY


def _mean_index(b: Array, y: Array) -> Array:
    """An upper bound on y 0F1'(b; y) / 0F1(b; y), by a continued fraction. It is tight at b = 0."""
    return y / (b - 0.5 * (b + 1) + jnp.sqrt(0.25 * (b + 1) ** 2 + y))


def demand_of(a: Array, b: Array, z: Array) -> Demand:
    """The demand of rows z, of shape (parts, rows)."""
    return Demand(
        jnp.max(z, axis=1, keepdims=True),
        jnp.max(sum_leading(_mean_index(b, z * (a + 45)))),
        jnp.max(sum_leading(z / (0.2 * b + z))),
    )


def converges(plan: Plan, a: Array, b: Array, demand: Demand) -> Array:
    """Whether the plan is accurate for this demand."""
    short = (demand.total <= plan.total) & (demand.forced <= plan.forced)
    short &= jnp.max(jnp.sqrt(0.25 * b * b + demand.largest * (a + 14)) - 0.5 * b) <= plan.each
    # The product of the factors is not taken in logarithms, so it must stay in range.
    y = demand.largest * (a + 5 * plan.nodes + 7 * jnp.sqrt(a))
    log_bound = jnp.sum(jnp.log1p(y / b) + jnp.minimum(2 * jnp.sqrt(y), y / (b + 1)))
    valid = (a > 0) & jnp.all(b > 0)
    return valid & short & (log_bound < 0.6 * np.log(jnp.finfo(b.dtype).max).item())


@cache
def economiser(terms: int) -> np.ndarray:
    """The map from c + x Q(x), as a power series, to the basis x, x u, x u**2, ..., 1; u = 2x - 1.

    Q is cut off as a Chebyshev series on [0, 1], which needs fewer terms. The constant stays
    exact, since it may be tiny beside Q.
    """
    k, j = np.arange(POWER_TERMS - 1), np.arange(terms)[:, None]
    to_chebyshev = special.comb(2 * k, k - j) * np.where(j == 0, 1, 2) / 4.0**k
    basis = [np.polynomial.chebyshev.cheb2poly(row) for row in np.eye(terms)]
    to_basis = np.array([np.pad(p, (0, terms - len(p))) for p in basis]).T @ to_chebyshev
    return np.roll(linalg.block_diag(1, to_basis), -1, axis=0)


def basis_at(plan: Plan, x: Array) -> Array:
    """The basis of the tables at x in [0, 1], of shape (parts, terms, rows)."""
    # Two short runs of powers take fewer steps than one long one.
    u, run = 2 * x - 1, (plan.terms + 1) // 3
    basis = (x[:, None] * powers(u**run, 3, axis=1))[:, :, None] * powers(u, run, axis=1)[:, None]
    is_constant = np.arange(3 * run).reshape(3, run, 1) == plan.terms
    return jnp.where(is_constant, 1, basis).reshape(len(x), 3 * run, -1)


def rule_for(order: int, plan: Plan, a: Array, demand: Demand) -> Rule:
    return radau_rule(order, a, plan.nodes, 0.6 * demand.total / (a + 45))


def power_series(order: int, b: Array, scale: Array) -> Array:
    """The jet in (b, y) of b 0F1(b; y), as (parts, jet, terms) in powers of y / scale.

    That product is smooth at b = 0. It is divided by a constant equal to b, to keep it in range.
    """
    series = series_table(order, b, True, POWER_TERMS, scale)[..., 0].T
    # The table leaves out the first term, b.
    is_first = (np.eye(2, series.shape[1])[..., None] * np.eye(1, POWER_TERMS)).astype(b.dtype)
    return (series + b[..., None] * is_first[0] + is_first[1]) / lax.stop_gradient(b)[..., None]


def node_powers(t: Array, log_factor: Array | float = 0.0) -> Array:
    """(t / last t)**k exp(log_factor), as (nodes, terms). XLA computes an exponential only once."""
    log_ratio = jnp.log(jnp.maximum(t / lax.stop_gradient(t[-1]), jnp.finfo(t.dtype).tiny))
    return jnp.exp(jnp.arange(POWER_TERMS, dtype=t.dtype) * log_ratio + log_factor)


def node_masses(weight: Array, factors: Array, reused: bool) -> Array:
    """The weights times the product of factors over their first axis."""
    if reused:
        # XLA would repeat a plain product in each kernel that uses it, but not a quotient.
        return weight / reduce(jnp.multiply, list(1 / factors))
    return reduce(jnp.multiply, list(factors), weight)


def series_jet(order: int, a: Array, b: Array, z: Array, demand: Demand) -> list[Array]:
    """The jet of log(Psi2 prod b), for a scalar a, b of shape (parts, 1) and z of (parts, rows)."""
    plan = plan_for(z)
    whole = rule_for(order, plan, a, demand)
    zero, rule = (Rule(*([x[s] for x in field] for field in whole)) for s in (np.s_[:1], np.s_[1:]))
    span, unit = lax.stop_gradient((jnp.maximum(demand.largest, 1e-3 * (b + 1) / (a + 20)), b))
    series = power_series(order, b, span * lax.stop_gradient(rule.t[0][-1]))
    series = (series[:, :, None] * node_powers(rule.t[0])).reshape(-1, POWER_TERMS)
    table = jnp.matmul(series, economiser(plan.terms).T.astype(b.dtype), precision=EXACT)
    table = table.reshape(len(b), -1, plan.terms + 1)
    weight, at_zero = jnp.exp(rule.log_weight[0]), weight_sums(order, zero)
    origin, log_unit = jnp.prod(b / unit), jnp.log(unit).sum()

    def block(z: Array) -> list[Array]:
        factors = jnp.matmul(table, basis_at(plan, z / span), precision=EXACT)
        jet = jnp.split(factors, factors.shape[1] // plan.nodes, axis=1)
        mass = node_masses(weight, jet[0], order > 0)
        sums = node_sums(order, rule, mass, z, log_jet(jet, 2))
        value, *slopes = finish(sums, at_zero, origin, b)
        return [value + log_unit, *slopes]

    return in_blocks(block, (z,), max(_BLOCK_ELEMENTS // len(z), 128), lead=1)
