"""A likelihood's sum of log Psi2 over rows, with its gradient and Hessian, by the shared rule.

Summing first is several times cheaper than a Hessian for each row. Psi2 is a sum over nodes of a
product of one factor for each part. With an equal share of the node's weight, a factor depends on
three variables: its own copy of a, its b and its rate. Second derivatives within a part are then
linear in that part's table, and those across parts are a Gram matrix of first derivatives.
"""

from __future__ import annotations

from functools import partial, reduce

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from .arrays import Fold, sum_leading
from .psi2_series import (
    EXACT,
    FOR_FEW,
    POWER_TERMS,
    Demand,
    basis_at,
    economiser,
    node_powers,
    power_series,
    rule_for,
)
from .psi2_sums import Rule, total_over_nodes

_einsum = partial(jnp.einsum, precision=EXACT)
_K = np.arange(POWER_TERMS, dtype=float)


def _in_a(rule: Rule, parts: int) -> Array:
    """W**(1 / parts) (t / last t)**k and two derivatives in a, of shape (3, nodes, terms)."""
    (t, t1, t2), (w, w1, w2) = rule
    inverse = 1 / jnp.where(t > 0, t, 1)
    first = w1 / parts + _K * (t1 * inverse)
    second = w2 / parts + _K * (t2 - t1 * t1 * inverse) * inverse + first * first
    order = np.arange(3)[:, None, None]
    factor = jnp.where(order == 0, 1, jnp.where(order == 1, first, second))
    return node_powers(t, w / parts) * factor


def summed_series_jet(
    a: Array, b: Array, rate: Array, widest: Array, demand: Demand, fold: Fold
) -> list[Array]:
    """`psi2.summed_jet`, where `widest` is the largest x of each part."""
    plan, parts = FOR_FEW, len(b)
    rule = rule_for(2, plan, a, demand)
    span = jnp.maximum(rate * widest, 1e-30 * jnp.minimum(b, 1))
    # The coefficient of (x / widest)**k is a product of three terms, one for each variable.
    in_a = _in_a(rule, parts)
    in_b = power_series(2, b, span * rule.t[0][-1])
    in_rate = special.perm(_K, np.arange(3)[:, None]) * (widest / span)[..., None] ** np.arange(3)[:, None]
    # Orders of differentiation in (a, b, rate): the value, then each first derivative.
    orders = np.eye(4, 3, -1, dtype=int)
    rows_b = np.array([0, 1, 3])
    series = in_a[orders[:, 0]] * (in_b[:, rows_b[orders[:, 1]]] * in_rate[:, orders[:, 2]])[:, :, None]
    table = _einsum("ck,jk->cj", series.reshape(-1, POWER_TERMS), economiser(plan.terms))
    table = table.reshape(parts, -1, plan.terms + 1)

    def block(x: Array, weights: Array) -> list[Array]:
        basis = basis_at(plan, x / widest)
        jet = jnp.matmul(table, basis, precision=EXACT).reshape(parts, 4, plan.nodes + 1, -1)
        inverse = 1 / jet[:, 0]
        mass = 1 / reduce(jnp.multiply, list(inverse))
        total = sum_leading(mass)
        root, scale = jnp.sqrt(mass / total), jnp.sqrt(weights)
        slopes = (jet[:, 1:] * (inverse * root * scale)[:, None]).reshape(3 * parts, len(mass), -1)
        scores = total_over_nodes(root, slopes)
        slopes = slopes.reshape(3 * parts, -1)
        return [
            _einsum("r,r", weights, jnp.log(total)),
            _einsum("imr,ijr->imj", root * root * weights * inverse, basis),
            _einsum("pr,qr->pq", slopes, slopes),
            _einsum("pr,qr->pq", scores, scores),
        ]

    value, pulled, across, outer = fold(block, jnp.add)
    pulled = _einsum("imj,jk->imk", pulled, economiser(plan.terms))
    by_a = sum_leading(jnp.moveaxis(pulled[:, None] * in_a, 2, 0))

    def own(orders: np.ndarray) -> Array:
        """Derivatives of each part's factor, of the orders on the last axis."""
        n_a, n_b, n_rate = np.moveaxis(orders, -1, 0)
        return (by_a[:, n_a] * in_b[:, rows_b[n_b]] * in_rate[:, n_rate]).sum(-1)

    within = own(orders[:, None] + orders)
    same = np.eye(parts, dtype=bool)[:, None, :, None]
    hessian = jnp.where(same, within[:, 1:, None, 1:], across.reshape(parts, 3, parts, 3))
    hessian = hessian.reshape(outer.shape) - outer
    # From (a, b, rate) for each part to (a, b..., rate...).
    i = np.arange(parts)
    merge = np.eye(2 * parts + 1)[np.column_stack([0 * i, 1 + i, 1 + parts + i]).ravel()]
    return [
        value + within[0, 0, 0] * jnp.log(b).sum(),
        _einsum("p,pq", within[:, 0, 1:].ravel(), merge),
        _einsum("pu,pq,qv", merge, hessian, merge),
    ]
