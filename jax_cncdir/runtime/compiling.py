"""`jit` for whole programs of many small kernels, whose first call is mostly compiling."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import jax

from . import traces


@cache
def _options() -> dict[str, Any]:
    # XLA's older CPU emitters take half the time over such programs, which then run no slower.
    options = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: None, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:  # newer releases have no such choice
        return {}
    return options


def program(
    f: Callable[..., Any], name: str | None = None, brief: bool = False
) -> Callable[..., Any]:
    """`jax.jit(f)`, for calls from outside any transformation. It starts JAX's backend.

    Args:
        name: describes every value that f holds, to keep its trace by. If f holds code from outside
            the package, such as a user's family, its trace is not kept.
        brief: it runs so briefly that optimising it would take longer.
    """
    options = _options() | ({"xla_backend_optimization_level": 0} if brief else {})
    return jax.jit(f if name is None else traces.kept(f, name), compiler_options=options)
