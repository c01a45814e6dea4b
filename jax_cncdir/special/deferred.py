"""A call that is traced only if it is lowered.

`lax.platform_dependent` traces and differentiates the branch of every platform, though it lowers
just one. A branch that is a deferred call costs the other platforms next to nothing. Each of JAX's
transformations turns such a call into another, of the transformed function.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

Function = Callable[..., Sequence[Array]]

_CALL = Primitive("deferred")
_CALL.multiple_results = True


def deferred(f: Function, args: Sequence[Array], results: Sequence[Any]) -> list[Array]:
    """f(*args), which has the shapes and dtypes of `results`. f must close over no tracer."""
    types = tuple(jax.core.ShapedArray(x.shape, x.dtype) for x in results)
    return _CALL.bind(*args, f=f, types=types)


def _with_others_fixed(f: Function, args: Sequence[Any], free: Sequence[int]) -> Function:
    """f as a function of the arguments at the positions `free`."""

    def restricted(*values: Array) -> Sequence[Array]:
        given = dict(zip(free, values, strict=True))
        return list(f(*(given.get(i, x) for i, x in enumerate(args))))

    return restricted


def _jvp(args: Sequence[Array], tangents: Sequence[Any], *, f: Function, types: tuple) -> tuple:
    count = len(args)
    moving = [i for i, t in enumerate(tangents) if not isinstance(t, ad.Zero)]
    floats = [i for i, t in enumerate(types) if jnp.issubdtype(t.dtype, jnp.floating)]

    def push(*values: Array) -> list[Array]:
        at, along = list(values[:count]), list(values[count:])
        slopes = jax.jvp(_with_others_fixed(f, at, moving), [at[i] for i in moving], along)[1]
        return [slopes[i] for i in floats]

    pushed = deferred(push, [*args, *(tangents[i] for i in moving)], [types[i] for i in floats])
    slopes = dict(zip(floats, pushed, strict=True))
    zeros = [ad.Zero(t.to_tangent_aval()) for t in types]
    return deferred(f, args, types), [slopes.get(i, zero) for i, zero in enumerate(zeros)]


def _transpose(cotangents: Sequence[Any], *args: Any, f: Function, types: tuple) -> list[Any]:
    linear = {i: x.aval for i, x in enumerate(args) if ad.is_undefined_primal(x)}
    count = len(args)

    def pull(*values: Array) -> Sequence[Array]:
        at = values[:count]
        back = jax.vjp(_with_others_fixed(f, at, list(linear)), *(at[i] for i in linear))[1]
        return back(list(values[count:]))

    origin = {i: jnp.zeros(x.shape, x.dtype) for i, x in linear.items()}
    values = [*(origin.get(i, x) for i, x in enumerate(args))]
    values += map(ad.instantiate_zeros, cotangents)
    pulled = dict(zip(linear, deferred(pull, values, list(linear.values())), strict=True))
    return [pulled.get(i) for i in range(count)]


def _batch(args: Sequence[Array], axes: Sequence[Any], *, f: Function, types: tuple) -> tuple:
    size = next(x.shape[axis] for x, axis in zip(args, axes, strict=True) if axis is not None)
    results = [jax.ShapeDtypeStruct((size, *t.shape), t.dtype) for t in types]
    return deferred(jax.vmap(f, tuple(axes)), args, results), [0] * len(types)


def _run(*args: Array, f: Function, types: tuple) -> Sequence[Array]:
    return f(*args)


_CALL.def_impl(_run)
_CALL.def_abstract_eval(lambda *args, f, types: list(types))
mlir.register_lowering(_CALL, mlir.lower_fun(_run, multiple_results=True))
ad.primitive_jvps[_CALL] = _jvp
ad.primitive_transposes[_CALL] = _transpose
batching.primitive_batchers[_CALL] = _batch
