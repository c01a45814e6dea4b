"""The two expansions of 0F1(b; z) where b changes from point to point, so that tables do not pay.

The functions return what those of the same names in `hyp0f1_tables` do.
"""

from __future__ import annotations

from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array

from .arrays import contract, powers
from .hyp0f1_tables import debye_coefficients, horner, plan_for, series_reach
from .series import over_linear, shifted_series, times_linear


def series_jet(order: int, b: Array, z: Array, times_b: bool) -> list[Array]:
    """The jet of 0F1(b; z) - 1, or b times that, summed as far as the largest z needs."""
    b, z = jnp.broadcast_arrays(b, z)
    too_few = jnp.max(z, initial=0) >= series_reach(z.dtype, 1).astype(z.dtype)
    # Each derivative in z uses up one term.
    terms = jnp.sum(too_few, dtype=jnp.int32) + order
    jet = times_linear(shifted_series(order, None, b + 1, z, terms), 1, z)
    return list((jet if times_b else over_linear(jet, 0, 1 / b)).values())


@cache
def _debye_matrices(last: int, order: int) -> tuple[np.ndarray, list[tuple[int, int]]]:
    """M and the pairs (s, e) with which entry i of the jet is, for p = nu t,

    t**s p**e sum M[n, i, j] t**n p**(2 j).
    """
    entries = debye_coefficients(last, order)
    matrix, fronts = np.zeros((last + 1, len(entries), last + 2)), []
    for i, entry in enumerate(entries):
        of_t, of_nu = np.nonzero(entry)
        n = of_t - of_nu
        matrix[n - n.min(), i, of_nu // 2] = entry[of_t, of_nu]
        fronts.append((int(n.min()), int(of_nu[0] % 2)))
    return matrix, fronts


def debye_jet(order: int, nu: Array, t: Array) -> list[Array]:
    """The jet in (nu, z) of U / sqrt(S), times sqrt(S), where U is Debye's sum and t = 1 / S."""
    matrix, fronts = _debye_matrices(plan_for(t.dtype).debye_order, order)
    p = nu * t
    sums = horner(contract(matrix, powers(p * p, matrix.shape[-1])), t, 0.0)
    return [total * t**s * p**e for total, (s, e) in zip(sums, fronts, strict=True)]
