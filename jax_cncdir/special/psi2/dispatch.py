"""Humbert's confluent function Psi2 of any number of arguments, at a cost linear in that number."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..arrays import Fold, Numeric, as_floats, einsum, in_blocks, parts_first, sum_leading
from .integral import integral_jet
from .plans import LONG, MEDIUM, SHORT, first_accurate, row_demands
from .series import series_jet
from .summed import summed_series_jet

# Rows times parts in one block, which keeps its nodes in the processor's cache.
_INTEGRAL_ELEMENTS = 1536
_FEW_ROWS, _FEW_ELEMENTS = 512, 4096


def _by_integral(order: int, a: Array, b: Array, z: Array) -> list[Array]:
    def block(a: Array, b: Array, z: Array) -> list[Array]:
        return integral_jet(order, a[0], b, z)

    return in_blocks(block, (a[None], b, z), max(_INTEGRAL_ELEMENTS // len(z), 64), lead=1)


def _shared(order: int, a: Array, b: Array, z: Array) -> list[Array]:
    """The jet for rows z, of shape (parts, rows), that share their a and b."""
    # On few rows the fixed costs dominate, so a plan that reaches further comes almost free.
    plans = (MEDIUM if z.shape[1] <= _FEW_ROWS and z.size <= _FEW_ELEMENTS else SHORT, LONG)
    demand = row_demands(*lax.stop_gradient((a, b, z))).over_rows()
    index = first_accurate(plans, *lax.stop_gradient((a, b)), demand)
    methods: list[Callable[..., list[Array]]] = [
        partial(series_jet, order, p, demand) for p in plans
    ]
    methods.append(lambda a, b, z: _by_integral(order, a[None], b, z))
    # Invalid arguments go to the integral, which returns NaN for just the rows they are in.
    return lax.switch(jnp.where(jnp.all(z >= 0), index, len(plans)), methods, a, b, z)


@partial(jax.jit, static_argnums=0)
def _jet(order: int, a: Array, b: Array, z: Array) -> list[Array]:
    if a.size != 1 or b.size != len(z) or z.size == 0:
        return _by_integral(order, a, b, z)
    jet = _shared(order, a.reshape(()), b.reshape(-1, 1), z.reshape(len(z), -1))
    return [x.reshape(x.shape[:-1] + z.shape[1:]) for x in jet]


def summed_jet(a: Array, b: Array, rate: Array, fold: Fold) -> list[Array]:
    """The weighted sum over rows of log(Psi2(a; b; rate x) prod b), for x >= 0.

    With it come its gradient and Hessian in (a, b..., rate...). `a` is a scalar, and `b` and `rate`
    have shape (parts, 1).
    """

    def by_integral() -> list[Array]:
        def block(x: Array, weights: Array) -> list[Array]:
            value, gradient, hessian = _by_integral(2, a[None], b, rate * x)
            chain = jnp.pad(x, [(len(x) + 1, 0), (0, 0)], constant_values=1)
            jet = value, gradient * chain, hessian * chain * chain[:, None]
            return [einsum("...r,r", entry, weights) for entry in jet]

        return fold(block, jnp.add)

    in_x = fold(
        lambda x, _: row_demands(a, b, rate * x)._replace(largest=x), jnp.maximum
    ).over_rows()
    widest, demand = in_x.largest, in_x._replace(largest=rate * in_x.largest)
    plans = SHORT, MEDIUM, LONG
    by_series = [partial(summed_series_jet, p, demand, a, b, rate, widest, fold) for p in plans]
    return lax.switch(first_accurate(plans, a, b, demand), [*by_series, by_integral])


def _along(slopes: Array, tangents: tuple[Array, ...]) -> Array:
    """Contract the first axis of stacked derivatives with tangents of (a, b, z)."""
    parts, extra = len(tangents[1]), (None,) * (slopes.ndim - tangents[1].ndim)
    in_b, in_z = (t[:, *extra] for t in tangents[1:])
    return slopes[0] * tangents[0] + sum_leading(
        slopes[1 : parts + 1] * in_b + slopes[parts + 1 :] * in_z
    )


@jax.custom_jvp
def _value_and_gradient(a: Array, b: Array, z: Array) -> list[Array]:
    return _jet(1, a, b, z)


@_value_and_gradient.defjvp
def _(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[list[Array], list[Array]]:
    value, gradient, hessian = _jet(2, *primals)
    return [value, gradient], [_along(gradient, tangents), _along(hessian, tangents)]


@jax.custom_jvp
def log_scaled_psi2(a: Array, b: Array, z: Array) -> Array:
    """log(Psi2(a; b; z) prod b), smooth at b = 0. The parts are on the first axis of b and z."""
    return _jet(0, a, b, z)[0]


@log_scaled_psi2.defjvp
def _(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    value, gradient = _value_and_gradient(*primals)
    return value, _along(gradient, tangents)


@jax.jit
def _log_humbert_psi2(a: Array, b: Array, z: Array) -> Array:
    a, b, z = parts_first(a[..., None], b, z)
    parts = jnp.broadcast_shapes(b.shape[:1], z.shape[:1])
    b, z = jnp.broadcast_to(b, parts + b.shape[1:]), jnp.broadcast_to(z, parts + z.shape[1:])
    return log_scaled_psi2(a[0], b, z) - sum_leading(jnp.log(b))


def log_humbert_psi2(a: Numeric, b: Numeric, z: Numeric) -> Array:
    """The logarithm of Humbert's confluent hypergeometric function of m arguments,

        Psi2(a; b; z) = sum_j (a)_{j_1 + ... + j_m} prod_i z_i**j_i / ((b_i)_{j_i} j_i!),

    for a > 0, b > 0 and finite z >= 0, and NaN elsewhere. The last axis of `b` and `z` has
    length m; their other axes broadcast with `a`.

    >>> round(float(log_humbert_psi2(2.0, [2.0, 1.0], [3.0, 0.0])), 4)  # 1F1(2; 2; 3) = exp(3)
    3.0
    """
    a, b, z = as_floats(a, b, z)
    if b.ndim == 0 or z.ndim == 0:
        raise ValueError("b and z need a last axis with one element for each argument of Psi2")
    return _log_humbert_psi2(a, b, z)
