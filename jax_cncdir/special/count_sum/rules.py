"""Points and weights that turn the sum over m into an integral over t.

Each weight of the sum is an m-th moment: 1 / (B)_m that of 1 / s along Hankel's contour
(DLMF 5.9.2), and (A)_m / (A + N)_m that of Beta(A, N). Each row gets points about the peak of its
own integrand. The arguments a, r and n have shape (rows, parts, 1).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..gamma import HALF_LOG_2PI, remainder_jet
from ..multisets import log_multisets_jet
from .laguerre import mean_power

# These find the peak to 1e-4 of its index, which is far less than its width.
_BISECTIONS = 18
# On the contour the integrand is below exp(-mu u**2), which is rounding error from mu u**2 = 36.
_CONTOUR_REACH, _CONTOUR_POINTS = 6.0, 32
# This keeps the contour clear of the singularity at s = 0 when the peak is close to it.
_CONTOUR_MARGIN = 3.0
# The Beta integral ends where its integrand has fallen by exp(-_DROP). That place is sought at
# these distances from the peak, in units of the least width that the peak can have.
_DROP, _DISTANCES = 38.0, np.append(0, 1.35 ** np.arange(17))
_BETA_POINTS, _BETA_WEIGHTS = np.polynomial.legendre.leggauss(63)


class Rule(NamedTuple):
    """S is the real part of sum exp(log_scale + drift sum r) weights[0] prod_i Q_i(r_i t)."""

    t: Array
    drift: Array
    log_scale: Array
    weights: list[Array]
    """The weight and its first two derivatives in A, each over exp(log_scale)."""


def _mean_index(a: Array, r: Array, n: Array, t: Array) -> Array:
    """About the mean of m under c_m t**m."""
    z = r * t[:, None]
    return jnp.sum(z + mean_power(a, n, z), axis=1)


def _peak_index(a: Array, r: Array, n: Array, point: Callable[[Array], Array]) -> Array:
    """The m that is the mean index at t = point(m)."""

    def halve(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        low, width = state[0], state[1] / 2
        m = jnp.expm1(low + width)
        return jnp.where(_mean_index(a, r, n, point(m)) > m, low + width, low), width

    width = jnp.log1p(jnp.sum(r + n, axis=1))
    return jnp.expm1(lax.fori_loop(0, _BISECTIONS, halve, (jnp.zeros_like(width), width))[0])


def contour_rule(a: Array, r: Array, n: Array) -> Rule:
    """The midpoint rule on the upper half of the parabola s = mu (1 + i u)**2, at the saddle."""
    total = jnp.sum(a + n, axis=1)
    excess = _peak_index(a, r, n, lambda m: 1 / (total + m)) + _CONTOUR_MARGIN
    mu = total + excess
    step = _CONTOUR_REACH / _CONTOUR_POINTS * lax.rsqrt(mu)
    u = step * (np.arange(_CONTOUR_POINTS, dtype=a.dtype) + 0.5)
    root = lax.complex(jnp.ones_like(u), u)
    # Gamma(B) exp(s) s**-B, from s - B and log(s / B), with the terms of size B cancelled on paper.
    gap = lax.complex(excess - mu * u * u, 2 * mu * u)
    log_ratio = lax.complex(jnp.log1p(excess / total) + jnp.log1p(u * u), 2 * jnp.arctan(u))
    rest = remainder_jet(2, total)
    constant = rest[0] + HALF_LOG_2PI + jnp.log(2 / np.pi * step * mu * lax.rsqrt(total))
    slope = (rest[1] - 0.5 / total) - log_ratio
    bend = rest[2] + (1 + 0.5 / total) / total
    t = 1 / (mu * root * root)
    weights = [root, root * slope, root * (slope * slope + bend)]
    return Rule(t, t, constant + (gap - total * log_ratio), weights)


def _beta_ends(a: Array, r: Array, n: Array) -> list[Array]:
    """The logits of t between which the terms m >= 1, and their derivatives, have their mass."""
    shape, count = a.sum(axis=1), n.sum(axis=1)
    peak = shape + 1 + _peak_index(a, r, n, lambda m: 1 / (1 + count / (shape + 1 + m)))
    centre, width = jnp.log(peak / count), jnp.sqrt(1 / peak + 1 / count)
    sides = np.array([[-1], [1]], a.dtype)
    logits = centre[:, None] + width[:, None] * (sides * _DISTANCES.astype(a.dtype))
    t = jax.nn.sigmoid(logits)
    index = _mean_index(a, r, n, t.reshape(len(a), -1)).reshape(t.shape)
    # Two derivatives move the index by up to two, either way.
    index = jnp.maximum(index + 2 * sides, 1)
    slopes = (shape[:, None] + index) * jax.nn.sigmoid(-logits) - count[:, None] * t
    steps = jnp.diff(logits)
    falls = -steps * (slopes[..., 1:] + slopes[..., :-1]) / 2
    room = _DROP - (jnp.cumsum(falls, axis=-1) - falls)
    # Whole steps until the drop is reached, and a share of the step that reaches it.
    taken = jnp.where(falls < room, 1, jnp.where(room > 0, room / falls, 0))
    return jnp.split(centre + jnp.sum(taken * steps, axis=-1), 2, axis=1)


def beta_rule(a: Array, r: Array, n: Array) -> Rule:
    """Gauss's rule in v = t**(1/4), which smooths the power of t, and one point at t = 0.

    That point takes the weight that makes the term m = 0 exact, however small A is.
    """
    shape, count = a.sum(axis=1), n.sum(axis=1)
    # Distances from v = 1 keep their digits where a large A crowds the mass against it.
    far, near = (-jnp.expm1(jax.nn.log_sigmoid(end) / 4) for end in _beta_ends(a, r, n))
    log_v = jnp.log1p(-near - (far - near) * ((_BETA_POINTS + 1) / 2).astype(a.dtype))
    t, drift = jnp.exp(4 * log_v), jnp.expm1(4 * log_v)
    log_rest = jnp.where(t < 0.5, jnp.log1p(-t), jnp.log(-drift))
    norm = log_multisets_jet(2, shape, count)
    log_width = jnp.log(2 * count * (far - near)) + np.log(_BETA_WEIGHTS).astype(a.dtype)
    log_scale = norm[0] + log_width + (4 * shape - 1) * log_v + (count - 1) * log_rest
    slope = norm[1] + 4 * log_v
    weights = [jnp.ones_like(t), slope, slope * slope + norm[2]]
    one, share = jnp.ones_like(shape), shape * jnp.exp(log_scale)
    exact = [one, -1 / shape, 2 / shape**2]
    missed = [e - jnp.sum(share * w, 1, keepdims=True) for e, w in zip(exact, weights, strict=True)]
    origin = Rule(0 * one, -one, -jnp.log(shape), missed)
    both = origin, Rule(t, drift, log_scale, weights)
    return jax.tree.map(lambda *x: jnp.concatenate(x, axis=1), *both)
