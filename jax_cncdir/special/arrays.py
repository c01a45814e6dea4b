"""Array plumbing shared by the special functions: dtypes, axes and memory."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce, wraps
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from .deferred import deferred

# What NumPy's and JAX's `asarray` accept, lists included.
Numeric = Any
# fold(f, join) applies f(x, weights) to each block of rows, whose parts are on the first axis of x.
# It joins the results array by array, starting from zeros.
Fold = Callable[[Callable[[Array, Array], Any], Callable[[Array, Array], Array]], Any]

# A GPU has some tens of thousands of threads, so it takes at least this many elements at a time.
WIDE = 2**16
# Blocks are short where each element expands to hundreds of nodes. This bounds their memory.
_MOST_BLOCKS_AT_ONCE = 1024
# Up to this many rows, adding them one by one beats a product with a vector of ones.
_FEW_ADDENDS = 8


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
    if len(x) <= _FEW_ADDENDS:
        # Slices would each cost a padded copy in reverse mode.
        return reduce(jnp.add, jnp.unstack(x))
    return contract(np.ones(len(x)), x)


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


def elementwise(static: int) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """`jax.jit` for a function that broadcasts its arrays, which follow `static` other arguments.

    Under `vmap` the function is called with one more axis. It then picks its method for the whole
    batch, where `vmap` would run every branch of a `cond`. It cannot be differentiated in reverse.
    """

    def decorate(f: Callable[..., Any]) -> Callable[..., Any]:
        @partial(jax.jit, static_argnums=tuple(range(static)))
        @wraps(f)
        def call(*args: Any) -> Any:
            batchable = custom_vmap(partial(f, *args[:static]))
            batchable.def_vmap(partial(_with_batch_axis, partial(call, *args[:static])))
            return batchable(*same_rank(*args[static:]))

        return call

    return decorate


def _with_batch_axis(
    f: Callable[..., Any], size: int, batched: list[bool], *args: Array
) -> tuple[Any, Any]:
    arrays = [x if mapped else x[None] for x, mapped in zip(args, batched, strict=True)]
    # Kernels vectorise over the last axis, so the longer one goes there.
    axis = -1 if size > max(x.shape[-1] for x in arrays) else 0
    results = f(*(jnp.moveaxis(x, 0, axis) for x in arrays))
    return (
        jax.tree.map(lambda y: jnp.moveaxis(y, axis, 0), results),
        jax.tree.map(lambda _: True, results),
    )


def _in_groups(f: Callable[..., Any], blocks: Sequence[Array], group: int) -> Any:
    """Map f over the first axis, at least `group` blocks at a time."""
    count = len(blocks[0])
    steps = max(count // group, 1)
    group = -(-count // steps)

    def split(x: Array) -> Array:
        padding = [(0, steps * group - count)] + [(0, 0)] * (x.ndim - 1)
        return jnp.pad(x, padding, mode="edge").reshape(steps, group, *x.shape[1:])

    results = lax.map(lambda xs: jax.vmap(f)(*xs), [split(x) for x in blocks])
    return jax.tree.map(lambda y: y.reshape(steps * group, *y.shape[2:])[:count], results)


def map_blocks(f: Callable[[Any], Any], blocks: Any, size: int, wide: int = WIDE) -> Any:
    """`lax.map` over blocks of `size` elements. CUDA takes `wide` elements or more at a time."""
    leaves, tree = jax.tree.flatten(blocks)
    # Both platforms share this one trace of f. Its constants are the arrays that f closes over.
    traced, results = jax.make_jaxpr(
        jax.jit(lambda *xs: f(jax.tree.unflatten(tree, xs))), return_shape=True
    )(*(jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for x in leaves))
    program, constants, count = traced.jaxpr, list(traced.consts), len(leaves)
    results, result_tree = jax.tree.flatten(results)
    results = [jax.ShapeDtypeStruct((len(leaves[0]), *y.shape), y.dtype) for y in results]
    group = min(-(-wide // size), _MOST_BLOCKS_AT_ONCE)

    def one_by_one(*args: Array) -> list[Array]:
        return lax.map(lambda xs: jax.core.eval_jaxpr(program, args[count:], *xs), args[:count])

    def many_at_once(*args: Array) -> list[Array]:
        return _in_groups(partial(jax.core.eval_jaxpr, program, args[count:]), args[:count], group)

    def for_cuda(*args: Array) -> list[Array]:
        return deferred(many_at_once, args, results)

    mapped = lax.platform_dependent(*leaves, *constants, cuda=for_cuda, default=one_by_one)
    return jax.tree.unflatten(result_tree, mapped)


def in_blocks(
    f: Callable[..., Any],
    args: Sequence[Array],
    size: int,
    lead: int = 0,
    recompute: bool = True,
    wide: int = WIDE,
) -> Any:
    """Apply the elementwise `f` to at most `size` elements at a time, or `wide` or more for CUDA.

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
    results = map_blocks(body, [split(x) for x in args], size, wide)
    return jax.tree.map(join, results)
