"""Two Gauss rules for a mean over T ~ Gamma(a). The first node of each is at zero.

Laguerre's has Gamma(a) as its weight, so it serves integrands that reach down to zero. Hermite's
serves peaks that are clear of zero. Nodes come in groups, so that one program runs every size.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev, hermite_e

from ..arrays import Numeric, contract, powers
from ..gamma import HALF_LOG_2PI, log_ratio
from .loops import item, log, once, only_if, stack
from .peak import SIZES, Plan

GROUP = 5
GROUPS = np.array([size.nodes // GROUP for size in SIZES], np.int32)

# Laguerre's nodes are smooth in s = (a + 3)**-0.5. The 3 keeps their singularities, at a = -1, -2,
# ..., about equally far from both ends of the interval, which is a little wider than that of s.
_OFFSET, _S_CENTRE, _S_RADIUS = 3, 0.29, 0.31
# Chebyshev terms that fit the longest rule to 1e-13.
_TERMS = 48
# Hermite's rule is taken in t**p. Larger powers gain nothing on the most skewed peaks.
_MOST_POWER = 0.8
# Hermite's nodes with t**p below this share of the mode's have no mass, and are left out.
_LEAST_NODE = 0.02


class Nodes(NamedTuple):
    """One group, as (derivatives in a, nodes, rows)."""

    t: Array
    log_weight: Array


def _radau_rule(s: np.ndarray, nodes: int) -> np.ndarray:
    """Nodes times s**2, and log weights less the terms that `_laguerre` adds, as (s, 2, nodes).

    The nodes u after the first are Gauss's for Gamma(a + 1), applied to a (f(u) - f(0)) / u. They
    are the eigenvalues of the Jacobi matrix (Golub and Welsch), here that of (u - a) s.
    """
    s, k = s[:, None], np.arange(nodes - 1)
    diagonal, off = (2 * k + 1) * s, np.sqrt(k * (1 + (k - _OFFSET) * s * s))
    x = np.linalg.eigvalsh(
        diagonal[..., None] * np.eye(len(k)) + off[..., None] * np.eye(len(k), k=-1)
    )
    # Christoffel's formula keeps the relative accuracy of tiny weights; eigenvectors do not.
    p = [np.zeros_like(x), np.ones_like(x)]
    for j in k[:-1]:
        p.append(((x - diagonal[:, [j]]) * p[-1] - off[:, [j]] * p[-2]) / off[:, [j + 1]])
    scaled = 1 + s * (x - _OFFSET * s)
    log_weights = -np.log(scaled * np.square(p).sum(axis=0))
    # The weight at zero is prod k / (a + k), from k = 1.
    at_zero = np.log((k + 1) / (1 + (k + 1 - _OFFSET) * s * s)).sum(axis=1, keepdims=True)
    return np.stack([np.hstack([0 * s, scaled]), np.hstack([at_zero, log_weights])], axis=1)


@cache
def _laguerre_table(*counts: int) -> np.ndarray:
    """Chebyshev coefficients in s, as (nodes or weights, derivatives, the rules' nodes, terms)."""
    points = chebyshev.chebpts1(_TERMS)
    s = _S_CENTRE + _S_RADIUS * points
    fit = np.linalg.inv(chebyshev.chebvander(points, _TERMS - 1))
    in_s = chebyshev.chebvander(points, _TERMS - 2) @ chebyshev.chebder(fit) / _S_RADIUS
    # These map values at the points to their derivatives in log(a + 3), and in a.
    in_log = -0.5 * s[:, None] * in_s
    in_a = s[:, None] ** 2 * in_log
    rules = np.concatenate([_radau_rule(s, count) for count in counts], axis=-1)
    scaled, weights = rules[:, 0], rules[:, 1]
    slopes = scaled + in_log @ scaled
    values = [[scaled, slopes, in_a @ slopes], [weights, in_a @ weights, in_a @ in_a @ weights]]
    return (fit @ np.array(values)).swapaxes(2, 3)


@cache
def _hermite_table() -> np.ndarray:
    """Nodes and their log lengths, as (groups, 2, group, 1), with a place for the node at zero."""
    rules = [hermite_e.hermegauss(size.nodes - 1) for size in SIZES]
    table = np.hstack([np.pad([x, np.log(w) + x * x / 2], [(0, 0), (1, 0)]) for x, w in rules])
    return table.reshape(2, -1, GROUP, 1).swapaxes(0, 1)


def _chebyshev_basis(a: Array) -> Array:
    """The polynomials of `_laguerre_table`, at a fraction of the cost of cos(k arccos x)."""
    x = (lax.rsqrt(a + _OFFSET) - _S_CENTRE) / _S_RADIUS
    return powers(lax.complex(x, jnp.sqrt(1 - x * x)), _TERMS).real


def _laguerre(a: Array, tilt: Array, fitted: Array, at_zero: Numeric, count: Numeric) -> Nodes:
    """T is (1 + tilt) u, and the integrand takes a factor exp(-tilt u) that offsets its growth."""
    (scaled, *moves), log_weight = fitted
    u = jnp.stack([scaled * (a + _OFFSET), *moves])
    # The weight at zero falls like s**(2 (count - 1)). The others have the factor a s**2.
    inverse, square, stretch = 1 / a, 1 / (a + _OFFSET), jnp.log1p(tilt)
    of_square = jnp.stack([jnp.log(square), -square, square * square][: len(u)])[:, None]
    of_a = jnp.stack([jnp.log(a), inverse, -inverse * inverse][: len(u)])[:, None]
    of_tilt = jnp.stack([a, 1 + 0 * a, 0 * a][: len(u)])[:, None] * stretch
    log_weight += jnp.where(at_zero, (count - 1) * of_square, of_square + of_a)
    return Nodes(u + tilt * u, log_weight + (of_tilt - tilt * u))


def _hermite(a: Array, rest: Sequence[Array], plan: Plan, standard: Array, at_zero: Array) -> Nodes:
    """The rule in t**p, where p makes the peak symmetric: 1/3 for a gamma's, 1/2 for large z.

    `rest` is the jet of Stirling's remainder at a + 1. The nodes do not move with a.
    """
    x, log_length = standard
    r, mode, width = a + 1, a + plan.mode_index, plan.width
    power = jnp.minimum((1 + mode * width * width) / 6, _MOST_POWER)
    step = power * width * x
    unused = at_zero | (step < _LEAST_NODE - 1)
    log_step = once(log(1 + step, step))
    from_mode = log_step / power
    growth = jnp.expm1(from_mode)
    # Gamma(a)'s density is a / t times Gamma(a + 1)'s, taken here about the latter's mode.
    log_t = log_ratio(mode, r, plan.mode_index - 1) + from_mode
    front = jnp.log(a * width * lax.rsqrt(r)) - rest[0] - HALF_LOG_2PI
    log_weight = [front + a * log_t - (plan.mode_index - 1 + mode * growth) + log_length - log_step]
    if len(rest) > 1:
        log_weight.append(1 / a + log_t + 0.5 / r - rest[1])
    if len(rest) > 2:
        log_weight.append(-1 / a**2 - (r + 0.5) / r**2 - rest[2])
    is_value = np.arange(len(rest))[:, None, None] == 0
    # Beside a clear peak, the mass near zero counts only if a is tiny, and then it is all of it.
    of_unused = jnp.where(is_value & ~(at_zero & (a < 1)), -jnp.inf, 0)
    return Nodes(
        jnp.where(is_value & ~unused, mode + mode * growth, 0),
        jnp.where(unused, of_unused, stack(log_weight)),
    )


def shared_nodes(a: Array, tilt: Array, count: int) -> Nodes:
    """All of Laguerre's rule of `count` nodes, with two derivatives, for an a of shape (1,)."""
    fitted = contract(_laguerre_table(count), _chebyshev_basis(a))
    return _laguerre(a, tilt, fitted, np.arange(count)[:, None] == 0, count)


def node_maker(a: Array, rest: Sequence[Array], plan: Plan) -> Callable[[Array], Nodes]:
    """The function from a group's number to its nodes, with as many derivatives as `rest` has."""
    basis = _chebyshev_basis(a)
    first, count = item(np.cumsum(GROUPS) - GROUPS, plan.size), item(GROUP * GROUPS, plan.size)
    table = _laguerre_table(*(size.nodes for size in SIZES))[:, : len(rest)].astype(a.dtype)
    by_group = np.stack(np.split(table, GROUPS.sum(), axis=2))
    any_hermite = jnp.any(plan.hermite)

    def nodes(group: Array) -> Nodes:
        at_zero = (group == 0) & (np.arange(GROUP)[:, None] == 0)
        fitted = contract(item(by_group, first + group), basis)

        def with_hermite(others: Nodes) -> Nodes:
            standard = item(_hermite_table().astype(a.dtype), first + group)
            own = _hermite(a, rest, plan, standard, at_zero)
            return Nodes(*(jnp.where(plan.hermite, *xs) for xs in zip(own, others, strict=True)))

        return only_if(any_hermite, with_hermite, _laguerre(a, plan.tilt, fitted, at_zero, count))

    return nodes
