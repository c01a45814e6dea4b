"""log Psi2 as a JAX function, whose first two derivatives come from the quadrature itself."""

from __future__ import annotations

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from ..arrays import Numeric, as_floats, parts_first, sum_leading
from ..deferred import deferred
from ..sealed import sealed
from .batches import batched_jet, mappable_jet


def _long_jet(order: int, a: Array, b: Array, z: Array) -> list[Array]:
    """The jet beyond order two, in forward mode, since reverse mode cannot enter its loops."""
    if order == 2:
        return batched_jet(2, a, b, z)
    parts = len(z)

    def shifted(step: Array) -> tuple[Array, list[Array]]:
        in_b, in_z = step[1:].reshape((2, parts) + (1,) * a.ndim)
        lower = _long_jet(order - 1, a + step[0], b + in_b, z + in_z)
        return lower[-1], lower

    highest, lower = jax.jacfwd(shifted, has_aux=True)(jnp.zeros(2 * parts + 1, z.dtype))
    return [*lower, jnp.moveaxis(highest, -1, 0)]


def _along(slopes: Array, tangents: tuple[Array, ...]) -> Array:
    """Contract the first axis of stacked derivatives with tangents of (a, b, z)."""
    parts, extra = len(tangents[1]), (None,) * (slopes.ndim - tangents[1].ndim)
    in_b, in_z = (t[:, *extra] for t in tangents[1:])
    return slopes[0] * tangents[0] + sum_leading(
        slopes[1 : parts + 1] * in_b + slopes[parts + 1 :] * in_z
    )


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _jet(order: int, a: Array, b: Array, z: Array) -> list[Array]:
    shape = jnp.broadcast_shapes(a.shape, b.shape[1:], z.shape[1:])
    jet = [jax.ShapeDtypeStruct((2 * len(z) + 1,) * n + shape, z.dtype) for n in range(order + 1)]
    # JAX traces this even where it then uses only the rule below.
    return deferred(
        mappable_jet(order) if order <= 2 else partial(_long_jet, order), (a, b, z), jet
    )


@_jet.defjvp
def _(order: int, primals: tuple, tangents: tuple) -> tuple[list[Array], list[Array]]:
    jet = sealed(partial(_jet, order + 1), *primals)
    return jet[:-1], [_along(slopes, tangents) for slopes in jet[1:]]


def log_scaled_psi2(a: Array, b: Array, z: Array) -> Array:
    """log(Psi2(a; b; z) prod b), smooth at b = 0. The parts are on the first axis of b and z."""
    return _jet(0, a, b, z)[0]


@jax.jit
def _log_humbert_psi2(a: Array, b: Array, z: Array) -> Array:
    a, b, z = parts_first(a[..., None], b, z)
    parts = jnp.broadcast_shapes(b.shape[:1], z.shape[:1])
    b, z = jnp.broadcast_to(b, parts + b.shape[1:]), jnp.broadcast_to(z, parts + z.shape[1:])
    return log_scaled_psi2(a[0], b, z) - sum_leading(jnp.log(b))


def log_humbert_psi2(a: Numeric, b: Numeric, z: Numeric) -> Array:
    """The logarithm of Humbert's confluent hypergeometric function of m arguments,

        Psi2(a; b; z) = sum_j (a)_{j_1 + ... + j_m} prod_i z_i**j_i / ((b_i)_{j_i} j_i!),

    for a > 0, b > 0 and finite z >= 0, and NaN elsewhere. The last axis of `b` and `z` has
    length m; their other axes broadcast with `a`.

    >>> round(float(log_humbert_psi2(2.0, [2.0, 1.0], [3.0, 0.0])), 4)  # 1F1(2; 2; 3) = exp(3)
    3.0
    """
    a, b, z = as_floats(a, b, z)
    if b.ndim == 0 or z.ndim == 0:
        raise ValueError("b and z need a last axis with one element for each argument of Psi2")
    return _log_humbert_psi2(a, b, z)
