"""The first terms of the sum, by convolving the parts' power series. Rows are on the last axis."""

from __future__ import annotations

from functools import reduce

import jax.numpy as jnp
from jax import Array, lax

from ..arrays import column, contract, sum_leading

# Enough where the noncentralities sum to about 10 (NcDir) or 400 (CNcDir).
_TERMS = 32
# The series are scaled by the ratio of the weights at this index, which keeps both in range.
_TYPICAL_INDEX = 8


def _running(first: Array, ratios: Array, slope: Array, steps: Array) -> tuple[Array, Array]:
    """Running products of `ratios` from `first`, and running sums of `steps` from `slope`."""

    def advance(state: tuple[Array, Array], step: tuple[Array, Array]) -> tuple[tuple, tuple]:
        return (state[0] * step[0], state[1] + step[1]), state

    return lax.scan(advance, (first, slope), (ratios, steps))[1]


def _padded(x: Array) -> Array:
    return jnp.pad(x, [(_TERMS - 1, 0), (0, 0)])


def _convolve(x: Array, padded: Array) -> Array:
    """The first terms of the product of two power series, of which one has zeros in front."""
    shifts = range(_TERMS - 1, -1, -1)
    return reduce(jnp.add, [x[j] * padded[k : k + _TERMS] for j, k in enumerate(shifts)])


def _weights(conditional: bool, shape: Array, total: Array) -> tuple[Array, Array, Array]:
    """A scale t, the weights of the sum over t**m, and the derivatives of their logs in A."""
    m, one = column(range(_TERMS), total), jnp.ones_like(total)
    inverse = 1 / (total + m)
    if conditional:
        t = 1 / (total + _TYPICAL_INDEX)
        return t, *_running(one, inverse / t, 0 * one, -inverse)
    t = (shape + _TYPICAL_INDEX) / (total + _TYPICAL_INDEX)
    # From m = 1 the weights are free of 1 / A, whose derivative would swamp theirs.
    ratios = (shape + m + 1) / ((total + m + 1) * t)
    steps = 1 / (shape + m + 1) - 1 / (total + m + 1)
    weights, slopes = _running(inverse[0] / t, ratios[:-1], -inverse[0], steps[:-1])
    return (
        t,
        jnp.concatenate([1 / shape[None], weights]),
        jnp.concatenate([-1 / shape[None], slopes]),
    )


def series_jet(
    conditional: bool, order: int, a: Array, r: Array, n: Array
) -> tuple[list[Array], Array]:
    """The jet of log S to order one at most, and for each row whether the terms sufficed."""
    t, weights, weight_slopes = _weights(conditional, sum_leading(a), sum_leading(a + n))
    z, counted, j = r * t, n > 0, column(range(1, _TERMS), a)
    constant, linear = jnp.where(counted, a, 1), jnp.where(counted, a + n, 1)
    size = constant + linear * z
    # Terms from j = 1 are held without one factor z, so that their derivatives hold at z = 0.
    above, below = a + n + j, a + j
    ratios, steps = z * above / (below * (j + 1)), -n / (above * below)
    reduced, in_shape = _running(linear / size, ratios, jnp.where(counted, 1 / linear, 0), steps)
    series = jnp.moveaxis(jnp.concatenate([(constant / size)[None], z * reduced]), 1, 0)

    def multiply(product: Array, factor: Array) -> tuple[Array, Array]:
        return _padded(_convolve(factor, product)), product[-_TERMS:]

    product, before = lax.scan(multiply, _padded(series[0]), series[1:])
    terms = product[-_TERMS:] * weights
    total = sum_leading(terms)
    info = jnp.finfo(a.dtype)
    # Once terms halve they go on falling about as fast, so the last one bounds those left out.
    enough = (terms[-1] <= terms[-2] / 2) & (terms[-1] <= max(1e-13, info.eps) * total)
    enough &= (total > info.tiny**0.5) & (total < info.max**0.5)
    decay = 0 if conditional else 1
    value = jnp.log(total) + sum_leading(jnp.log(size) - decay * r)
    if order == 0:
        return [value], enough

    # With the weights reversed, the derivative in a part's terms is the product of all the rest.
    def divide(after: Array, part: tuple[Array, Array]) -> tuple[Array, Array]:
        return _padded(_convolve(part[0], after)), _convolve(part[1], after)

    first, others = lax.scan(divide, _padded(weights[::-1]), (series[1:], before), reverse=True)
    in_terms = jnp.moveaxis(jnp.concatenate([first[None, -_TERMS:], others]), 0, 1)[::-1]
    shares = in_terms[1:] * reduced
    in_a = jnp.where(counted, in_terms[0] / size, 0) + z * sum_leading(shares * in_shape)
    in_a += sum_leading(terms * weight_slopes)
    in_r = t * contract(range(1, _TERMS), shares)
    return [value, jnp.concatenate([in_a / total, in_r / total - decay])], enough
