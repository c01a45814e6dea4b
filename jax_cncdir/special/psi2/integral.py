"""Humbert's Psi2 for any arguments, by a quadrature rule fitted to each row.

    Psi2(a; b; z) = integral_0^inf t**(a - 1) exp(-t) prod_i 0F1(b_i; z_i t) dt / Gamma(a).

In u = sqrt(t) the integrand is close to a Gaussian. A peak clear of zero gets a Gauss-Hermite
rule, and one far from zero a shorter such rule. Any other gets a trapezoid rule whose nodes crowd
double-exponentially toward zero. One more node at t = 0 takes the mass of Gamma(a) that the
others miss, which is most of it for small a.
"""

from __future__ import annotations

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..arrays import column, sum_leading
from ..gamma import HALF_LOG_2PI, log_ratio, remainder_jet
from ..hyp0f1 import hyp0f1_jet
from ..jets import from_jet
from .sums import Rule, finish, node_sums, weight_sums, zero_sums

# Nodes come in groups. The Hermite rules take one and two, and the trapezoid rule takes all.
_GROUP, _GROUPS = 12, 5
_NEWTON_STEPS = 60


class _Peak(NamedTuple):
    mode: Array
    width: Array
    groups: Array


def _find_peak(a: Array, b: Array, z: Array) -> _Peak:
    """The mode in t and its width, with each 0F1 replaced by its leading asymptotic term."""

    def slopes(t: Array) -> tuple[Array, Array]:
        # The mean index of a series is the derivative of its log in log t.
        root = jnp.sqrt(b * b + 4 * z * t)
        index = 2 * z * t / (root + b)
        return sum_leading(index), sum_leading(index * index / jnp.maximum(root, 1e-30))

    def newton(state: tuple[Array, Array, Array, int]) -> tuple[Array, Array, Array, int]:
        t, _, _, i = state
        index, bend = slopes(t)
        curvature = a + 1 + bend
        excess = t - a - 1 - index
        step = excess * t / (curvature + excess)
        return t - step, step, t * lax.rsqrt(curvature), i + 1

    def unfinished(state: tuple[Array, Array, Array, int]) -> Array:
        t, step, width, i = state
        tolerance = 0.02 * width + 8 * jnp.finfo(t.dtype).eps * t
        return (i < _NEWTON_STEPS) & jnp.any(abs(step) > tolerance)

    # The equation is concave, so Newton's method descends from this upper bound without a miss.
    start = (sum_leading(jnp.sqrt(z)) + jnp.sqrt(a + 1)) ** 2
    mode, _, width, _ = lax.while_loop(unfinished, newton, (start, start, 0 * start, 0))
    # The leading terms misplace the mode by up to one for each part.
    far = (mode > 14 * width) & (width > 2 * len(z))
    # A peak wider than this is too skewed. That needs an a below the sum of b.
    clear = (mode > 4.6 * width) & (width > len(z)) & (width * width < 2.02 * mode)
    return _Peak(mode, width, jnp.where(far, 1, jnp.where(clear, 2, _GROUPS)))


def _nodes(peak: _Peak, parts: int, group: Array) -> tuple[Array, Array]:
    """One group of nodes t, and their weights for the measure dt / t."""
    centre = jnp.sqrt(peak.mode)
    sigma = peak.width / (2 * centre)
    x, w = np.concatenate([np.polynomial.hermite_e.hermegauss(n * _GROUP) for n in (1, 2)], axis=1)
    short, first_half, second_half = column(
        np.reshape([x, w * np.exp(x * x / 2)], (2, 3, _GROUP)).swapaxes(0, 1), centre
    )
    x, w = jnp.where(peak.groups == 1, short, jnp.where(group == 0, first_half, second_half))
    u_far, du_far = centre + sigma * x, sigma * w * (group < peak.groups)

    # u = scale * softplus(s - exp(-s)), with even steps in s.
    scale = 2.5 * sigma
    low = jnp.sqrt(jnp.maximum(peak.mode - 8.5 * peak.width - parts, 0)) / scale
    first = jnp.maximum(low - 1, 0) - jnp.where(low > 1, 0, 2.8)
    step = ((jnp.sqrt(peak.mode + parts) + 11.5 * sigma) / scale - first) / (_GROUP * _GROUPS - 1)
    s = first + step * (column(np.arange(_GROUP), centre) + (group * _GROUP).astype(step.dtype))
    decay = jnp.exp(-s)
    back = jnp.exp(decay - s)
    u_near = scale * jnp.log1p(1 / back)
    du_near = scale * step * (1 + decay) / (1 + back)
    u = jnp.where(peak.groups < _GROUPS, u_far, u_near)
    return u * u, 2 * jnp.where(peak.groups < _GROUPS, du_far, du_near) / u


def integral_jet(order: int, a: Array, b: Array, z: Array) -> list[Array]:
    """The jet of log(Psi2 prod b), with the parts on the first axis of b and z."""
    peak = _find_peak(*lax.stop_gradient((a, b, z)))
    r = a + 1
    rest = from_jet(remainder_jet, order)(r)
    log_front = jnp.log(a * jnp.sqrt(r)) - rest[0] - HALF_LOG_2PI
    log_origin = sum_leading(jnp.log(b))

    def add_group(state: tuple, group: Array) -> tuple:
        t, length = _nodes(peak, len(z), group)
        log_t = log_ratio(t, r, t - r)
        # Gamma(a)'s density is a / t times Gamma(a + 1)'s, taken here about its mode.
        log_weight = [log_front + r * log_t - (t - r) + jnp.log(length / t)]
        if order >= 1:
            log_weight.append(1 / a + log_t + 0.5 / r - rest[1])
        if order >= 2:
            log_weight.append(-1 / a**2 - (r + 0.5) / r**2 - rest[2])
        rule = Rule([t], log_weight)
        value, *slopes = hyp0f1_jet(order, b[:, None], z[:, None] * t, True)
        logs = log_weight[0] + sum_leading(value)
        before, weights, sums = state
        top = lax.stop_gradient(reduce(jnp.maximum, list(logs), before))
        added = node_sums(order, rule, jnp.exp(logs - top), z, slopes)
        shrink = jnp.exp(before - top)
        return (
            top,
            weights + weight_sums(order, rule),
            [s * shrink + x for s, x in zip(sums, added, strict=True)],
        )

    def step(state: tuple, group: Array) -> tuple[tuple, None]:
        needed = jnp.any(group < peak.groups)
        return lax.cond(needed, add_group, lambda same, _: same, state, group), None

    top = jnp.broadcast_to(lax.stop_gradient(log_origin), peak.mode.shape)
    start = top, jnp.zeros((order + 1, *top.shape), top.dtype), zero_sums(order, len(z), top)
    (top, weights, sums), _ = lax.scan(step, start, jnp.arange(_GROUPS, dtype=jnp.int32))
    missed = column(np.arange(order + 1) == 0, top) - weights
    value, *slopes = finish(sums, missed, jnp.exp(log_origin - top), b)
    # Past this bound, neighbouring nodes would round to the same number.
    resolved = peak.width > 32 * jnp.finfo(z.dtype).eps * peak.mode
    return [jnp.where((a > 0) & resolved, x, jnp.nan) for x in (top + value, *slopes)]
