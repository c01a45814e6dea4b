"""A likelihood's sum of log Psi2 over rows that share their parameters, with two derivatives.

At small arguments one rule serves all rows, and summing first is three times cheaper than the
general quadrature. With an equal share of the node's weight, a part's factor depends on three
variables: its own copy of a, its b and its rate. Its values at all nodes are one matrix product of
a table with a basis in x. Second derivatives within a part are then linear in that table, and those
across parts are a Gram matrix of first derivatives.
"""

from __future__ import annotations

from functools import partial, reduce

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special

from ..arrays import Fold, einsum, sum_leading
from ..hyp0f1_tables import series_table
from .integral import jet_of_sum, over_nodes
from .loops import stack
from .plans import (
    MEDIUM,
    POWER_TERMS,
    SHORT,
    Demand,
    Plan,
    basis_at,
    economise,
    first_accurate,
    row_demands,
)
from .rules import Nodes, shared_nodes

# With more parts the plans serve only noncentralities near zero, and are slow to compile.
_MOST_PARTS = 12
# Only data that come in blocks this long are large enough to repay compiling a second plan.
_LONG_BLOCK = 512
# A rate of zero is tabulated as this share of min(b, 1), so that its derivatives have a scale.
_LEAST_SPAN = 1e-30
# Orders of differentiation in (a, b, rate): the value, then each first derivative.
_ORDERS = np.eye(4, 3, -1, dtype=int)
# Where a jet in (b, y) has its derivatives in b alone.
_IN_B = np.array([0, 1, 3])


def _in_b(b: Array, scale: Array) -> Array:
    """The jet in (b, y) of b 0F1(b; y), as (parts, jet, terms) in powers of y / scale.

    That product is smooth at b = 0. It is divided by a constant equal to b, to keep it in range.
    """
    series = series_table(2, b, True, POWER_TERMS, scale)[..., 0].T
    # The table leaves out the first term, b.
    is_first = (np.eye(2, series.shape[1])[..., None] * np.eye(1, POWER_TERMS)).astype(b.dtype)
    return (series + b[..., None] * is_first[0] + is_first[1]) / b[..., None]


def _in_a(rule: Nodes, parts: int) -> Array:
    """W**(1 / parts) (t / last t)**k and two derivatives in a, of shape (3, nodes, terms)."""
    (t, t1, t2), (w, w1, w2) = rule
    k, inverse = np.arange(POWER_TERMS, dtype=t.dtype), 1 / jnp.where(t > 0, t, 1)
    first = w1 / parts + k * (t1 * inverse)
    second = w2 / parts + k * (t2 - t1 * t1 * inverse) * inverse + first * first
    log_ratio = jnp.log(jnp.maximum(t / t[-1], jnp.finfo(t.dtype).tiny))
    return jnp.exp(k * log_ratio + w / parts) * stack([jnp.ones_like(first), first, second])


def _row_sums(plan: Plan, table: Array, x: Array, weights: Array) -> list[Array]:
    """The rows' values, their sum's derivative in the table, and two Gram matrices."""
    parts, basis = len(x), basis_at(plan, x)
    jet = einsum("imj,ijr->imr", table, basis).reshape(parts, 4, plan.nodes, -1)
    inverse = 1 / jet[:, 0]
    mass = 1 / reduce(jnp.multiply, list(inverse))
    total = sum_leading(mass)
    root = jnp.sqrt(mass / total)
    slopes = jet[:, 1:] * (inverse * root * jnp.sqrt(weights))[:, None]
    scores = over_nodes(root, slopes.reshape(3 * parts, len(mass), -1))
    slopes = slopes.reshape(3 * parts, -1)
    return [
        weights * jnp.log(total),
        einsum("imr,ijr->imj", root * root * weights * inverse, basis),
        einsum("pr,qr->pq", slopes, slopes),
        einsum("pr,qr->pq", scores, scores),
    ]


def _by_plan(
    plan: Plan, demand: Demand, a: Array, b: Array, rate: Array, fold: Fold
) -> list[Array]:
    parts, widest = len(b), demand.widest
    rule = shared_nodes(a[None], demand.tilt(a), plan.nodes)
    span = jnp.maximum(rate * widest, _LEAST_SPAN * jnp.minimum(b, 1))
    # The coefficient of (x / widest)**k is a product of three terms, one for each variable.
    in_a, in_b = _in_a(rule, parts), _in_b(b, span * rule.t[0][-1])
    order = np.arange(3)[:, None]
    in_rate = special.perm(np.arange(POWER_TERMS), order) * (widest / span)[:, None] ** order

    def others(orders: np.ndarray) -> Array:
        return in_b[:, _IN_B[orders[..., 1]]] * in_rate[:, orders[..., 2]]

    table = economise(plan, in_a[_ORDERS[:, 0]] * others(_ORDERS)[:, :, None])
    table = table.reshape(parts, -1, plan.terms)
    value, pulled, across, outer = fold(lambda x, w: _row_sums(plan, table, x / widest, w), jnp.add)

    by_a = sum_leading(jnp.moveaxis(economise(plan, pulled, True)[:, None] * in_a, 2, 0))
    pairs = _ORDERS[:, None] + _ORDERS
    within = (by_a[:, pairs[..., 0]] * others(pairs)).sum(-1)
    same = np.eye(parts, dtype=bool)[:, None, :, None]
    hessian = jnp.where(same, within[:, 1:, None, 1:], across.reshape(parts, 3, parts, 3))
    # From (a, b, rate) for each part to (a, b..., rate...).
    i = np.arange(parts)
    merge = np.eye(2 * parts + 1)[np.column_stack([0 * i, 1 + i, 1 + parts + i]).ravel()]
    return [
        # The factors were divided by b. The first entry within a part is the total weight.
        value.sum() + within[0, 0, 0] * jnp.log(b).sum(),
        einsum("p,pq", within[:, 0, 1:].ravel(), merge),
        einsum("pu,pq,qv", merge, hessian.reshape(outer.shape) - outer, merge),
    ]


def summed_jet(a: Array, b: Array, rate: Array, fold: Fold) -> list[Array]:
    """The weighted sum over rows of log(Psi2(a; b; rate x) prod b), for x >= 0.

    With it come its gradient and Hessian in (a, b..., rate...). `a` is a scalar, and `b` and `rate`
    have shape (parts, 1).
    """
    in_general = partial(fold, partial(jet_of_sum, a[None], b, rate), jnp.add)
    if len(b) > _MOST_PARTS:
        return in_general()
    by_row = fold(lambda x, _: row_demands(a, b, rate, x), jnp.maximum)
    plans = (SHORT, MEDIUM) if len(by_row.total) >= _LONG_BLOCK else (MEDIUM,)
    demand = by_row.over_rows()
    by_plans = [partial(_by_plan, plan, demand, a, b, rate, fold) for plan in plans]
    return lax.switch(first_accurate(plans, a, b, rate, demand), [*by_plans, in_general])
