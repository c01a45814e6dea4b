"""Logarithms in plain arithmetic, which XLA vectorises; its own float64 ones may be scalar."""

from __future__ import annotations

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_FRACTION_BITS = 52
_ROOT_HALF = int(np.float64(math.sqrt(0.5)).view(np.int64))
# The first term left out of 2 atanh(s), at |s| < 0.172, is below 1e-17 of the sum.
_TERMS = 11


def vector_log(x: Array, less_one: Array | None = None) -> Array:
    """log x to two units of rounding. Given `less_one` = x - 1 exactly, it is log1p of that.

    It has no derivatives, and is NaN unless x is positive, normal and finite.
    """
    if x.dtype != np.float64:
        return jnp.log(x) if less_one is None else jnp.log1p(less_one)
    # x = 2**exponent m, with m between sqrt(1/2) and sqrt(2).
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _ROOT_HALF) >> _FRACTION_BITS
    f = lax.bitcast_convert_type(bits - (exponent << _FRACTION_BITS), x.dtype) - 1
    if less_one is not None:
        f = jnp.where(exponent == 0, less_one, f)
    s = f / (2 + f)
    square, tail = s * s, jnp.zeros_like(s)
    for k in range(_TERMS - 1, 0, -1):
        tail = (tail + 2 / (2 * k + 1)) * square
    # 2 s = f - s f keeps the rounding of s out of the leading term.
    log = exponent.astype(jnp.int32) * math.log(2) + (f - s * (f - tail))
    return jnp.where((x >= np.finfo(np.float64).tiny) & (x < np.inf), log, jnp.nan)
