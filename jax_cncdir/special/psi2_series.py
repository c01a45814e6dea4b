"""Humbert's Psi2 for small arguments and parameters that all rows share.

Psi2 is the mean of prod_i 0F1(b_i; z_i T) over T ~ Gamma(a). With each 0F1 truncated, that is the
mean of a polynomial, which a Gauss-Radau-Laguerre rule gives. The nodes do not depend on the row,
so each factor is one matrix product of a table with the powers of the row's argument.
"""

from __future__ import annotations

from functools import cache, reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import linalg, special

from .arrays import contract, powers, sum_leading
from .hyp0f1_tables import series_table
from .jets import log_jet
from .psi2_sums import Rule, finish, node_sums, weight_sums


class _Plan(NamedTuple):
    """Sizes of the rule and of the polynomials, and how far they reach.

    Against a 50-node rule on SciPy's 0F1, the error stays below 1e-11 while the mean indices of
    the series sum to at most `total` at t = a + 20, and none is above `each` at t = a + 14.
    """

    nodes: int
    terms: int
    total: float
    each: float


# On few rows the fixed costs dominate, so a plan that reaches further comes almost free.
_FEW_ROWS, _FEW_ELEMENTS = 512, 4096
_FOR_FEW, _FOR_MANY = _Plan(16, 23, 14.5, 8.0), _Plan(14, 17, 11.0, 5.8)
# Terms of the power series that are economised into a plan's.
_POWER_TERMS = 56
_EXACT = lax.Precision.HIGHEST
# The nodes are smooth in s = (a + 1)**-0.5. The interval is wider than (0, 1], where s lies, so
# that the derivatives of arccos stay bounded.
_S_CENTRE, _S_RADIUS, _DEGREE = 0.5, 0.55, 64


def _plan(x: Array) -> _Plan:
    return _FOR_FEW if x.shape[1] <= _FEW_ROWS and x.size <= _FEW_ELEMENTS else _FOR_MANY


def _laguerre_rule(s: float, nodes: int) -> np.ndarray:
    """Standardised nodes and log weights of Gauss's rule for Gamma(1 / s**2) (Golub and Welsch)."""
    k = np.arange(nodes)
    diagonal, off = 2 * k * s, np.sqrt(k * (1 + (k - 1) * s * s))
    x = np.linalg.eigvalsh(np.diag(diagonal) + np.diag(off[1:], -1))
    # Christoffel's formula keeps the relative accuracy of tiny weights; eigenvectors do not.
    p = [np.zeros(nodes), np.ones(nodes)]
    for j in range(nodes - 1):
        p.append(((x - diagonal[j]) * p[-1] - off[j] * p[-2]) / off[j + 1])
    return np.concatenate([x, -np.log(np.square(p).sum(axis=0))])


@cache
def _chebyshev_table(nodes: int) -> np.ndarray:
    """Chebyshev coefficients in s, of shape (derivatives, nodes or weights, nodes, degrees)."""
    chebyshev = np.polynomial.chebyshev
    points = chebyshev.chebpts1(_DEGREE)
    rules = np.array([_laguerre_rule(_S_CENTRE + _S_RADIUS * x, nodes) for x in points])
    fit = chebyshev.chebfit(points, rules, _DEGREE - 1)
    slopes = [
        np.pad(chebyshev.chebder(fit, n, 1 / _S_RADIUS), [(0, n), (0, 0)]).T for n in range(3)
    ]
    return np.reshape(slopes, (3, 2, nodes, _DEGREE))


def _radau_rule(order: int, a: Array, nodes: int) -> Rule:
    """Gauss's rule for Gamma(a + 1), applied to a (P(t) - P(0)) / t."""
    r = a + 1
    s = lax.rsqrt(r)
    angles = jnp.arange(_DEGREE, dtype=a.dtype) * jnp.arccos((s - _S_CENTRE) / _S_RADIUS)
    f, f1, f2 = contract(_chebyshev_table(nodes), jnp.cos(angles))[..., None]
    # From derivatives in s to derivatives in a.
    s1, s2 = -0.5 * s**3, 0.75 * s**5
    f1, f2 = f1 * s1, f2 * s1**2 + f1 * s2
    x, x1, x2 = f[0], f1[0], f2[0]
    t = [r + r * s * x, 1 + s * (0.5 * x + r * x1), s * (x1 - 0.25 * s * s * x + r * x2)]
    log_weight = [
        f[1] + jnp.log(a / t[0]),
        f1[1] + 1 / a - t[1] / t[0],
        f2[1] - 1 / a**2 - t[2] / t[0] + (t[1] / t[0]) ** 2,
    ]
    return Rule(t[: order + 1], log_weight[: order + 1])


@cache
def _economiser(terms: int) -> np.ndarray:
    """The map from c + x Q(x), as a power series, to the basis 1, x, x u, x u**2, ..., u = 2x - 1.

    Q is cut off as a Chebyshev series on [0, 1], which needs half the terms. The constant stays
    exact, since it may be tiny beside Q.
    """
    k, j = np.arange(_POWER_TERMS - 1), np.arange(terms)[:, None]
    to_chebyshev = special.comb(2 * k, k - j) * np.where(j == 0, 1, 2) / 4.0**k
    basis = [np.polynomial.chebyshev.cheb2poly(row) for row in np.eye(terms)]
    return linalg.block_diag(
        1, np.array([np.pad(p, (0, terms - len(p))) for p in basis]).T @ to_chebyshev
    )


def converges(a: Array, b: Array, z: Array) -> Array:
    """Whether `series_jet` is accurate for these arguments, in every row."""

    def mean_index(y: Array) -> Array:
        return jnp.sqrt(0.25 * b * b + y) - 0.5 * b

    plan, largest = _plan(z), jnp.max(z, axis=1, keepdims=True)
    short = jnp.max(sum_leading(mean_index(z * (a + 20)))) <= plan.total
    short &= jnp.max(mean_index(largest * (a + 14))) <= plan.each
    # The product of the factors is not taken in logarithms, so it must stay in range.
    y = largest * (a + 4 * plan.nodes + 7 * jnp.sqrt(a))
    log_bound = jnp.sum(jnp.log1p(y / b) + jnp.minimum(2 * jnp.sqrt(y), y / (b + 1)))
    return short & (log_bound < 0.6 * np.log(jnp.finfo(z.dtype).max).item())


def series_jet(order: int, a: Array, b: Array, z: Array) -> list[Array]:
    """The jet of log(Psi2 prod b), for a scalar a, b of shape (parts, 1) and z of (parts, rows)."""
    plan = _plan(z)
    rule = _radau_rule(order, a, plan.nodes)
    largest = lax.stop_gradient(
        jnp.maximum(jnp.max(z, axis=1, keepdims=True), 1e-3 * (b + 1) / (a + 20))
    )
    y = largest * rule.t[0][:, 0]
    scale = lax.stop_gradient(y[:, -1:])
    # Each factor is b 0F1, which is smooth at b = 0, over a constant equal to b.
    unit = lax.stop_gradient(b)
    table = series_table(order, b, True, _POWER_TERMS, scale)[..., 0].T / unit[..., None]
    table = table[:, :, None] * powers(y / scale, _POWER_TERMS, axis=2)[:, None]
    table = jnp.matmul(
        table.reshape(len(b), -1, _POWER_TERMS),
        _economiser(plan.terms).T.astype(b.dtype),
        precision=_EXACT,
    )

    x = z / largest
    is_constant = np.arange(plan.terms + 1)[:, None] == 0
    basis = jnp.where(
        is_constant, 1, x[:, None] * powers(2 * x - 1, plan.terms + 1, axis=1, first=-1)
    )
    factors = jnp.matmul(table, basis, precision=_EXACT)
    jet = jnp.split(factors, factors.shape[1] // plan.nodes, axis=1)
    # The table leaves out the series' first term, b.
    jet[:2] = [
        x + (first / unit)[:, None] for x, first in zip(jet, (b, jnp.ones_like(b)), strict=False)
    ]
    mass = reduce(jnp.multiply, list(jet[0]), jnp.exp(rule.log_weight[0]))
    sums = node_sums(order, rule, mass, z, log_jet(jet, 2))
    value, *slopes = finish(sums, weight_sums(order, rule), jnp.prod(b / unit), b)
    return [value + jnp.log(unit).sum(), *slopes]
