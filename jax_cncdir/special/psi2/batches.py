"""Psi2's jet for arrays of any shape, in blocks of rows that each pick their own rule."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache, partial

import jax
import jax.numpy as jnp
from jax import Array

from ..arrays import in_blocks, map_blocks
from .integral import jet_by_row

# Rows times parts in one block, which keeps a group of its nodes in the processor's cache.
_BLOCK_ELEMENTS = 3000
# The same where each row has its own b, and so its own table of the series.
_TABLE_ELEMENTS = 500
# However many the parts, a block has enough rows to fill the processor's vectors several times.
_LEAST_ROWS = 32
# From this many rows for each set of parameters, the sets are faster one at a time than mixed.
_ROWS_FOR_A_SET = 64


def _by_rows(order: int, a: Array, b: Array, z: Array) -> list[Array]:
    """For z of shape (parts, rows), and a and b with those rows or one."""

    def block(a: Array, b: Array, z: Array) -> list[Array]:
        return jet_by_row(order, a[0], b, z)

    elements = _BLOCK_ELEMENTS if len(a) == 1 else _TABLE_ELEMENTS
    size = max(elements // (len(z) * max(order, 1)), _LEAST_ROWS)
    return in_blocks(block, (a[None], b, z), size, lead=1, recompute=False)


@partial(jax.jit, static_argnums=0)
def batched_jet(order: int, a: Array, b: Array, z: Array) -> list[Array]:
    """The jet of log(Psi2 prod b). The parts are first in b and z, and all batch ranks agree."""
    parts, set_shape = len(z), jnp.broadcast_shapes(a.shape, b.shape[1:])
    shape = jnp.broadcast_shapes(set_shape, z.shape[1:])
    if math.prod(set_shape) != 1 and math.prod(shape) <= _ROWS_FOR_A_SET * math.prod(set_shape):
        set_shape = shape
    sets = math.prod(set_shape)
    a = jnp.broadcast_to(a, set_shape).reshape(sets)
    b = jnp.broadcast_to(b, (parts, *set_shape)).reshape(parts, sets)
    z = jnp.broadcast_to(z, (parts, *shape))
    if sets == 1 or set_shape == shape:
        jet = _by_rows(order, a, b, z.reshape(parts, math.prod(shape)))
        return [x.reshape(x.shape[:-1] + shape) for x in jet]

    # The axes along which the parameters vary go first, and each set takes its own rows.
    varying = [axis - len(shape) for axis, size in enumerate(set_shape) if size > 1]
    front = list(range(len(varying)))
    z = jnp.moveaxis(z, varying, front)
    set_axes, row_axes = z.shape[: len(front)], z.shape[len(front) + 1 :]
    by_set = a[:, None], b.T[..., None], z.reshape(sets, parts, -1)
    jet = map_blocks(lambda one: _by_rows(order, *one), by_set, math.prod(row_axes))
    return [
        jnp.moveaxis(x.reshape(set_axes + x.shape[1:-1] + row_axes), front, varying) for x in jet
    ]


@cache
def mappable_jet(order: int) -> Callable[[Array, Array, Array], list[Array]]:
    """`batched_jet`, to which `vmap` adds a batch axis. Left alone, it would run every branch."""
    jet = jax.custom_batching.custom_vmap(partial(batched_jet, order))

    @jet.def_vmap
    def _(_: int, mapped: list[bool], *args: Array) -> tuple[list[Array], list[bool]]:
        a, b, z = (x if is_mapped else x[None] for x, is_mapped in zip(args, mapped, strict=True))
        entries = jet(a, b.swapaxes(0, 1), z.swapaxes(0, 1))
        return [jnp.moveaxis(x, n, 0) for n, x in enumerate(entries)], [True] * len(entries)

    return jet
