"""Logarithms in plain arithmetic, which XLA vectorises; its own float64 ones may be scalar."""

from __future__ import annotations

import math
from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_FRACTION_BITS = 52
_ROOT_HALF = int(np.float64(math.sqrt(0.5)).view(np.int64))


@cache
def _remainder() -> list[float]:
    """22 coefficients of (log1p(f) - f) / f**2: its power series, economised on the range of f."""
    k, span = np.arange(50), np.sqrt([0.5, 2]) - 1
    series = np.polynomial.Polynomial((-1.0) ** (k + 1) / (k + 2))
    short = series.convert(span, np.polynomial.Chebyshev).truncate(22)
    return np.real(short.convert(kind=np.polynomial.Polynomial).coef).tolist()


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
    # The shorter series of atanh needs a division, at which XLA would split the caller's kernel.
    square, even, odd = f * f, jnp.zeros_like(f), jnp.zeros_like(f)
    for low, high in zip(_remainder()[-2::-2], _remainder()[::-2], strict=True):
        even, odd = even * square + low, odd * square + high
    log = exponent.astype(jnp.int32) * math.log(2) + (f + square * (even + f * odd))
    return jnp.where((x >= np.finfo(np.float64).tiny) & (x < np.inf), log, jnp.nan)
