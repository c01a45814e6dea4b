"""Array plumbing shared by the special functions: dtypes, axes and memory."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# What NumPy's and JAX's `asarray` accept, lists included.
Numeric = Any
# fold(f, join) applies f(x, weights) to each block of rows, whose parts are on the first axis of x.
# It joins the results array by array, starting from zeros.
Fold = Callable[[Callable[[Array, Array], Any], Callable[[Array, Array], Array]], Any]


def as_floats(*values: Numeric) -> list[Array]:
    """Convert to one floating dtype, float32 or wider; integers and lists follow the arrays."""
    typed = [v for v in values if hasattr(v, "dtype") and jnp.issubdtype(v.dtype, jnp.floating)]
    dtype = jnp.promote_types(jnp.result_type(float, *typed), jnp.float32)
    # Constants stay concrete inside `jit`, so that they can still be validated there.
    with jax.ensure_compile_time_eval():
        return [jnp.asarray(v, dtype) for v in values]


def same_rank(*arrays: Array) -> list[Array]:
    """Prepend unit axes until all have as many axes."""
    rank = max(x.ndim for x in arrays)
    return [x.reshape((1,) * (rank - x.ndim) + x.shape) for x in arrays]


def parts_first(*arrays: Array) -> list[Array]:
    """Align ranks and move the last axis to the front, so that kernels vectorise over rows."""
    return [jnp.moveaxis(x, -1, 0) for x in same_rank(*arrays)]


def column(values: Numeric, like: Array) -> Array:
    """Put constants on new leading axes, to broadcast against `like`."""
    values = np.asarray(values)
    return jnp.asarray(values.reshape(values.shape + (1,) * like.ndim), like.dtype)


def einsum(subscripts: str, *operands: Numeric) -> Array:
    """`jnp.einsum` at full precision, which a GPU does not use by default."""
    return jnp.einsum(subscripts, *operands, precision=lax.Precision.HIGHEST)


def contract(matrix: Numeric, x: Array) -> Array:
    """Contract the last axis of `matrix` with the first of `x`, at full precision."""
    return jnp.tensordot(jnp.asarray(matrix, x.dtype), x, 1, precision=lax.Precision.HIGHEST)


def sum_leading(x: Array) -> Array:
    """Sum over axis 0; XLA's CPU reduction over a major axis is up to ten times slower."""
    return reduce(jnp.add, list(x)) if len(x) <= 8 else contract(np.ones(len(x)), x)


def powers(x: Array, count: int, axis: int = 0) -> Array:
    """x**k for k below `count`, on a new axis, with exact derivatives at x = 0."""
    exponents = np.arange(count)
    result = jnp.ones((), x.dtype)
    square = jnp.expand_dims(x, axis)
    for bit in range((count - 1).bit_length()):
        used = (exponents >> bit & 1).astype(bool).reshape((count,) + (1,) * (x.ndim - axis))
        result = result * jnp.where(used, square, 1)
        square = square * square
    return result


def in_blocks(
    f: Callable[..., Any], args: Sequence[Array], size: int, lead: int = 0, recompute: bool = True
) -> Any:
    """Apply the elementwise `f` to at most `size` elements at a time.

    The first `lead` axes of every argument are not batch axes, and all ranks must agree if
    there are any. Arguments without a batch are passed whole. With `recompute`, reverse mode runs
    each block again and so stores nothing for it.
    """
    shape = jnp.broadcast_shapes(*(x.shape[lead:] for x in args))
    total = math.prod(shape)
    if total <= size:
        return f(*args)
    count = -(-total // size)
    size = -(-total // count)

    def split(x: Array) -> Array | None:
        if math.prod(x.shape[lead:]) == 1:
            return None
        head = x.shape[:lead]
        flat = jnp.broadcast_to(x, head + shape).reshape(*head, total)
        flat = jnp.pad(flat, [(0, 0)] * lead + [(0, count * size - total)], mode="edge")
        return jnp.moveaxis(flat.reshape(*head, count, size), lead, 0)

    def apply(blocks: list[Array | None]) -> Any:
        pairs = zip(args, blocks, strict=True)
        return f(*(x.reshape(*x.shape[:lead], 1) if b is None else b for x, b in pairs))

    def join(y: Array) -> Array:
        head = y.shape[1:-1]
        return jnp.moveaxis(y, 0, -2).reshape(*head, -1)[..., :total].reshape(head + shape)

    body = jax.checkpoint(apply, prevent_cse=False) if recompute else apply
    results = lax.map(body, [split(x) for x in args])
    return jax.tree.map(join, results)
