"""A likelihood's sum of log Psi2 over rows, with its gradient and Hessian, by the shared rule.

Summing first is several times cheaper than a Hessian for each row. Psi2 is a sum over nodes of a
product of one factor for each part. With an equal share of the node's weight, a factor depends on
three variables: its own copy of a, its b and its rate. Second derivatives within a part are then
linear in that part's table, and those across parts are a Gram matrix of first derivatives.
"""

from __future__ import annotations

from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from ..arrays import Fold, einsum, sum_leading
from .plans import Demand, Plan
from .rule import radau_rule
from .series import basis_at, economise, node_powers, power_series
from .sums import Rule, total_over_nodes

# Orders of differentiation in (a, b, rate): the value, then each first derivative.
_ORDERS = np.eye(4, 3, -1, dtype=int)
# Where a jet in (b, y) has its derivatives in b alone.
_IN_B = np.array([0, 1, 3])


def _in_a(plan: Plan, rule: Rule, parts: int) -> Array:
    """W**(1 / parts) (t / last t)**k and two derivatives in a, of shape (3, nodes, terms)."""
    (t, t1, t2), (w, w1, w2) = rule
    k, inverse = np.arange(plan.power_terms), 1 / jnp.where(t > 0, t, 1)
    first = w1 / parts + k * (t1 * inverse)
    second = w2 / parts + k * (t2 - t1 * t1 * inverse) * inverse + first * first
    order = np.arange(3)[:, None, None]
    factor = jnp.where(order == 0, 1, jnp.where(order == 1, first, second))
    return node_powers(plan, t, w / parts) * factor


def _row_sums(plan: Plan, table: Array, x: Array, weights: Array) -> list[Array]:
    """The rows' values, their sum's derivative in the table, and two Gram matrices."""
    parts, basis = len(x), basis_at(plan, x)
    jet = einsum("imj,ijr->imr", table, basis).reshape(parts, 4, plan.nodes + 1, -1)
    inverse = 1 / jet[:, 0]
    mass = 1 / reduce(jnp.multiply, list(inverse))
    total = sum_leading(mass)
    root = jnp.sqrt(mass / total)
    slopes = jet[:, 1:] * (inverse * root * jnp.sqrt(weights))[:, None]
    scores = total_over_nodes(root, slopes.reshape(3 * parts, len(mass), -1))
    slopes = slopes.reshape(3 * parts, -1)
    return [
        weights * jnp.log(total),
        einsum("imr,ijr->imj", root * root * weights * inverse, basis),
        einsum("pr,qr->pq", slopes, slopes),
        einsum("pr,qr->pq", scores, scores),
    ]


def summed_series_jet(
    plan: Plan, demand: Demand, a: Array, b: Array, rate: Array, widest: Array, fold: Fold
) -> list[Array]:
    """`psi2.summed_jet`, where `widest` is the largest x of each part."""
    parts, rule = len(b), radau_rule(2, a, plan.nodes, demand.tilt(a))
    span = jnp.maximum(rate * widest, 1e-30 * jnp.minimum(b, 1))
    # The coefficient of (x / widest)**k is a product of three terms, one for each variable.
    in_a = _in_a(plan, rule, parts)
    in_b = power_series(2, plan, b, span * rule.t[0][-1])
    order = np.arange(3)[:, None]
    in_rate = special.perm(np.arange(plan.power_terms), order) * (widest / span)[:, None] ** order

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
