"""The jet of log Psi2 from any quadrature rule for its integral.

Psi2 is the mean of P(T) = prod_i 0F1(b_i; z_i T) over T ~ Gamma(a), and each rule has the form
W0 P(0) + sum W P(t). Derivatives of the log are then means and covariances over the nodes.
Gradients are stacked as (a, b..., z...) on a first axis, and Hessians on two.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..arrays import column, sum_leading


class Rule(NamedTuple):
    """Nodes on a first axis, each with its first two derivatives in a."""

    t: Sequence[Array]
    log_weight: Sequence[Array]


def total_over_nodes(mass: Array, terms: Array) -> Array:
    """sum mass * terms over the nodes: the first axis of mass, and the second of terms."""
    return reduce(jnp.add, [mass[m] * terms[:, m] for m in range(len(mass))])


def node_sums(
    order: int, rule: Rule, mass: Array, z: Array, slopes: Sequence[Array]
) -> list[Array]:
    """Sums over nodes of `mass` = W P(t) and of its derivatives.

    `slopes` are the derivatives of each log 0F1, of shape (parts, nodes, ...).
    """
    sums = [reduce(jnp.add, list(mass))]
    if order == 0:
        return sums
    (t, *moves), z = rule.t, z[:, None]
    in_t = sum_leading(z * slopes[1])
    in_a = rule.log_weight[1] + (moves[0] * in_t if moves else 0)
    gradient = [jnp.broadcast_to(in_a, mass.shape)[None], slopes[0], t * slopes[1]]
    if order == 1:
        return [*sums, jnp.concatenate([total_over_nodes(mass, g) for g in gradient])]
    bb, by, yy = slopes[2:]
    aa, ab, az = rule.log_weight[2], jnp.zeros_like(bb), jnp.zeros_like(bb)
    if moves:
        aa = aa + moves[1] * in_t + moves[0] ** 2 * sum_leading(z * z * yy)
        ab, az = moves[0] * z * by, moves[0] * (slopes[1] + t * z * yy)
    own = jnp.concatenate([jnp.broadcast_to(aa, mass.shape)[None], ab, az, bb, t * by, t * t * yy])
    gradients = jnp.concatenate(gradient)

    # A loop, because XLA would fuse the making of each gradient into every product that uses it.
    def add(i: Array, totals: list[Array]) -> list[Array]:
        g, extra, p = (
            lax.dynamic_slice_in_dim(x, i * stride, stride, 1, allow_negative_indices=False)
            for x in (gradients, own, mass[None])
        )
        outer = reduce(jnp.add, [p[0, m] * g[:, m] * g[:, None, m] for m in range(stride)])
        return [
            totals[0] + total_over_nodes(p[0], g),
            totals[1] + outer,
            totals[2] + total_over_nodes(p[0], extra),
        ]

    stride = next(n for n in (4, 3, 2, 1) if len(mass) % n == 0)
    return sums + lax.fori_loop(0, len(mass) // stride, add, zero_sums(order, len(z), mass[0])[1:])


def zero_sums(order: int, parts: int, like: Array) -> list[Array]:
    """What `node_sums` gives for no nodes."""
    size = 2 * parts + 1
    shapes = [(), (size,), (size, size), (5 * parts + 1,)][: (1, 2, 4)[order]]
    return [jnp.zeros(s + like.shape, like.dtype) for s in shapes]


def weight_sums(order: int, rule: Rule) -> Array:
    """The sum of the weights, and its derivatives in a, on a first axis."""
    logs = rule.log_weight
    factors = [jnp.ones_like(logs[0]), *logs[1:2], *(x + logs[1] ** 2 for x in logs[2:])][
        : order + 1
    ]
    return total_over_nodes(jnp.exp(logs[0]), jnp.stack(jnp.broadcast_arrays(*factors)))


def finish(sums: list[Array], weights: Array, origin: Array, b: Array) -> list[Array]:
    """The jet of log Psi2, after adding the node at zero, where P is `origin`.

    `weights` holds that node's weight and its derivatives in a.
    """
    rest = origin * weights[0]
    total = sums[0] + rest
    jet = [jnp.log(total)]
    if len(sums) == 1:
        return jet
    parts, inverse = len(b), 1 / total
    # Masks that pick the rows of a, and 1 / b in the rows of b, for the node at zero.
    is_a = column(np.arange(2 * parts + 1) == 0, total)
    in_b = jnp.pad(1 / b, [(1, parts)] + [(0, 0)] * total.ndim)
    gradient = (sums[1] + rest * in_b + origin * weights[1] * is_a) * inverse
    if len(sums) == 2:
        return [*jet, gradient]
    # Second derivatives of log P link a to everything, and each b only to itself and its z.
    i = np.arange(parts)
    source = np.full((2 * parts + 1,) * 2, 5 * parts + 1)
    source[0] = source[:, 0] = np.arange(2 * parts + 1)
    source[1 + i, 1 + i] = 1 + 2 * parts + i
    source[1 + i, 1 + parts + i] = source[1 + parts + i, 1 + i] = 1 + 3 * parts + i
    source[1 + parts + i, 1 + parts + i] = 1 + 4 * parts + i
    own = jnp.concatenate([sums[3], jnp.zeros_like(total)[None]])[source]
    at_zero = rest * in_b * in_b[:, None] * column(1 - np.eye(2 * parts + 1), total)
    at_zero += origin * (
        weights[1] * (is_a * in_b[:, None] + in_b * is_a[:, None])
        + weights[2] * is_a * is_a[:, None]
    )
    return [*jet, gradient, (sums[2] + own + at_zero) * inverse - gradient * gradient[:, None]]
