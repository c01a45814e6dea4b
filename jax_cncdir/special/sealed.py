"""A call that keeps the custom derivatives inside it.

Reverse mode drops them within a `scan`, when it moves constant work out of the loop. A second
derivative would then be taken through the evaluation and not from its rule. So where one rule
calls a function with a rule of its own, the call is a primitive, which JAX cannot split.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

_CALL = Primitive("sealed")
_CALL.multiple_results = True


def sealed(f: Callable[..., Sequence[Array]], *args: Array) -> list[Array]:
    """f(*args), a list of float arrays. f must close over no tracer."""
    return _CALL.bind(*args, program=jax.make_jaxpr(f)(*args))


def _run(*args: Array, program: Any) -> list[Array]:
    return jaxpr_as_fun(program)(*args)


def _jvp(args: Sequence[Array], tangents: Sequence[Any], *, program: Any) -> tuple:
    moving = {i: t for i, t in enumerate(tangents) if not isinstance(t, ad.Zero)}

    def f(given: dict[int, Array]) -> list[Array]:
        return _run(*(given.get(i, x) for i, x in enumerate(args)), program=program)

    return jax.jvp(f, ({i: args[i] for i in moving},), (moving,))


def _batch(args: Sequence[Array], axes: Sequence[Any], *, program: Any) -> tuple:
    results = sealed(jax.vmap(jaxpr_as_fun(program), tuple(axes)), *args)
    return results, [0] * len(results)


_CALL.def_impl(_run)
_CALL.def_abstract_eval(lambda *args, program: program.out_avals)
mlir.register_lowering(_CALL, mlir.lower_fun(_run, multiple_results=True))
ad.primitive_jvps[_CALL] = _jvp
batching.primitive_batchers[_CALL] = _batch
