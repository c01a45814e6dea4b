"""The choice of method for each block of rows, and the derivative rules."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..arrays import in_blocks, sum_leading
from ..sealed import sealed
from .integral import integral_jet
from .series import series_jet

# The largest sums of the rates: lambda+ = 1e8 for CNcDir, and 1e5 for NcDir. With large counts,
# the work grows as the root of the first, and in proportion to the second.
_LARGEST_CONDITIONAL_RATE, _LARGEST_RATE = 1e8 / 4, 1e5 / 2
# A block has this many rows, or fewer if its rows times parts would not stay in cache.
_BLOCK_ROWS, _BLOCK_ELEMENTS = 128, 1024


def _block_jet(conditional: bool, order: int, a: Array, r: Array, n: Array) -> list[Array]:
    largest = _LARGEST_CONDITIONAL_RATE if conditional else _LARGEST_RATE
    valid = jnp.all((a > 0) & (a < jnp.inf) & (r >= 0), axis=0) & (sum_leading(r) <= largest)
    # A row without an answer must not slow its block.
    a, r = jnp.where(valid, a, 1), jnp.where(valid, r, 0)
    if order == 2:
        jet = integral_jet(conditional, order, a, r, n)
    else:
        summed, enough = series_jet(conditional, order, a, r, n)
        integrated = partial(integral_jet, conditional, order, a, r, n)
        jet = lax.cond(jnp.all(enough), lambda: summed, integrated)
    return [jnp.where(valid, x, jnp.nan) for x in jet]


@cache
def _jet(conditional: bool, order: int) -> Callable[..., list[Array]]:
    """The jet, for arguments of one shape. Under `vmap` a batch is just more rows."""

    @jax.custom_batching.custom_vmap
    @jax.jit
    def jet(a: Array, r: Array, n: Array) -> list[Array]:
        if a.size == 0:
            return [jnp.zeros((2 * len(a),) * k + a.shape[1:], a.dtype) for k in range(order + 1)]
        rows = min(_BLOCK_ROWS, max(_BLOCK_ELEMENTS // len(a), 2))
        flat = [x.reshape(len(a), -1) for x in (a, r, n)]
        entries = in_blocks(partial(_block_jet, conditional, order), flat, rows, lead=1)
        return [x.reshape(x.shape[:-1] + a.shape[1:]) for x in entries]

    @jet.def_vmap
    def _(size: int, batched: list[bool], *args: Array) -> tuple[list[Array], list[bool]]:
        pairs = zip(args, batched, strict=True)
        full = [x if mapped else jnp.broadcast_to(x, (size, *x.shape)) for x, mapped in pairs]
        entries = jet(*(jnp.moveaxis(x, 0, -1) for x in full))
        return [jnp.moveaxis(x, -1, 0) for x in entries], [True] * len(entries)

    return jet


def _along(slopes: Array, tangents: tuple[Array, ...]) -> Array:
    """Contract the first axis of stacked derivatives with the tangents of a and r."""
    direction = jnp.concatenate(tangents[:2])
    if slopes.ndim == direction.ndim:
        return sum_leading(slopes * direction)
    return jnp.einsum("ij...,i...->j...", slopes, direction, precision=lax.Precision.HIGHEST)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _value_and_gradient(conditional: bool, a: Array, r: Array, n: Array) -> list[Array]:
    return _jet(conditional, 1)(a, r, n)


@_value_and_gradient.defjvp
def _(conditional: bool, primals: tuple, tangents: tuple) -> tuple[list[Array], list[Array]]:
    value, gradient, hessian = _jet(conditional, 2)(*primals)
    return [value, gradient], [_along(gradient, tangents), _along(hessian, tangents)]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _value(conditional: bool, a: Array, r: Array, n: Array) -> Array:
    return _jet(conditional, 0)(a, r, n)[0]


@_value.defjvp
def _(conditional: bool, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    value, gradient = sealed(partial(_value_and_gradient, conditional), *primals)
    return value, _along(gradient, tangents)


def log_count_sum(a: Array, r: Array, n: Array, *, conditional: bool) -> Array:
    """log S, with two derivatives in a and r; NaN where the rates are out of range.

    The parts are on the first axis, the arguments broadcast, and each row has a count above zero.
    """
    return _value(conditional, *jnp.broadcast_arrays(a, r, n))
