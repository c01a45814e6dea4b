"""A tilted Gauss-Radau-Laguerre rule for means over T ~ Gamma(a), with its derivatives in a."""

from __future__ import annotations

from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..arrays import contract
from .sums import Rule

# The nodes are smooth in s = (a + 1)**-0.5. The interval is wider than (0, 1], where s lies, so
# that the derivatives of arccos stay bounded.
_S_CENTRE, _S_RADIUS, _DEGREE = 0.5, 0.55, 64


def _laguerre_rule(s: float, nodes: int) -> np.ndarray:
    """Standardised nodes and log weights of Gauss's rule for Gamma(1 / s**2) (Golub and Welsch)."""
    k = np.arange(nodes)
    diagonal, off = 2 * k * s, np.sqrt(k * (1 + (k - 1) * s * s))
    x = np.linalg.eigvalsh(np.diag(diagonal) + np.diag(off[1:], -1))
    # Christoffel's formula keeps the relative accuracy of tiny weights; eigenvectors do not.
    p = [np.zeros(nodes), np.ones(nodes)]
    for j in range(nodes - 1):
        p.append(((x - diagonal[j]) * p[-1] - off[j] * p[-2]) / off[j + 1])
    # The first places are kept for the node at zero.
    return np.concatenate([[0], x, [0], -np.log(np.square(p).sum(axis=0))])


@cache
def _chebyshev_table(nodes: int) -> np.ndarray:
    """Chebyshev coefficients in s, of shape (derivatives, nodes or weights, nodes + 1, degrees)."""
    chebyshev = np.polynomial.chebyshev
    points = chebyshev.chebpts1(_DEGREE)
    rules = np.array([_laguerre_rule(_S_CENTRE + _S_RADIUS * x, nodes) for x in points])
    fit = chebyshev.chebfit(points, rules, _DEGREE - 1)
    slopes = [
        np.pad(chebyshev.chebder(fit, n, 1 / _S_RADIUS), [(0, n), (0, 0)]).T for n in range(3)
    ]
    return np.reshape(slopes, (3, 2, nodes + 1, _DEGREE))


def radau_rule(order: int, a: Array, nodes: int, tilt: Array) -> Rule:
    """A node at zero and `nodes` more, each of shape (nodes + 1, 1), for a scalar a.

    The others are Gauss's for Gamma(a + 1), applied to a (f(u) - f(0)) / u. Here T is
    (1 + tilt) u and f takes the factor exp(-tilt u), which offsets the growth of the integrand:
    12 nodes then do the work of 18.
    """
    r = a + 1
    s = lax.rsqrt(r)
    angles = jnp.arange(_DEGREE, dtype=a.dtype) * jnp.arccos((s - _S_CENTRE) / _S_RADIUS)
    f, f1, f2 = contract(_chebyshev_table(nodes), jnp.cos(angles))[..., None]
    # From derivatives in s to derivatives in a.
    s1, s2 = -0.5 * s**3, 0.75 * s**5
    f1, f2 = f1 * s1, f2 * s1**2 + f1 * s2
    x, x1, x2 = f[0], f1[0], f2[0]
    u = [r + r * s * x, 1 + s * (0.5 * x + r * x1), s * (x1 - 0.25 * s * s * x + r * x2)]
    inverse, over_a = 1 / u[0], 1 / a
    elsewhere = [
        f[1] + jnp.log(a * inverse) - tilt * u[0],
        f1[1] + over_a - u[1] * inverse - tilt * u[1],
        f2[1] - over_a**2 - u[2] * inverse + (u[1] * inverse) ** 2 - tilt * u[2],
    ]
    # The weight at zero is the product of these ratios.
    k = jnp.arange(1, nodes + 1, dtype=a.dtype)
    over = 1 / (a + k)
    at_zero = jnp.stack([jnp.log(k * over), -over, over * over]).sum(axis=1)
    stretch = [a * jnp.log1p(tilt), jnp.log1p(tilt), 0 * tilt]
    first = np.arange(nodes + 1)[:, None] == 0
    return Rule(
        [jnp.where(first, 0, u[n] + tilt * u[n]) for n in range(order + 1)],
        [jnp.where(first, at_zero[n], elsewhere[n]) + stretch[n] for n in range(order + 1)],
    )
