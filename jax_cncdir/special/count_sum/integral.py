"""The sum as an integral of a product over the parts, whose derivatives are weighted means."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arrays import einsum
from .laguerre import laguerre_ratios
from .rules import beta_rule, contour_rule


def _mean(weights: Array, x: Array) -> Array:
    return jnp.sum((weights[:, None] * x).real, axis=2)


def _with_own_blocks(products: Array, aa: Array, ar: Array, rr: Array) -> Array:
    """Put in the entries that differentiate one part twice, which are no products of slopes."""
    parts = aa.shape[1]
    same, paired = (np.roll(np.eye(2 * parts, dtype=bool), k, axis=0) for k in (0, parts))
    products = jnp.where(same, jnp.concatenate([aa, rr], axis=1)[:, None], products)
    return jnp.where(paired, jnp.concatenate([ar, ar], axis=1)[:, None], products)


def integral_jet(conditional: bool, order: int, a: Array, r: Array, n: Array) -> list[Array]:
    """The jet of log S in (a..., r...), for arguments of shape (parts, rows). Rows come last."""
    a, r, n = (x.T[..., None] for x in (a, r, n))
    rule = (contour_rule if conditional else beta_rule)(a, r, n)
    log_factors, *ratios = laguerre_ratios(order, a, r, n, rule.t)
    logs = rule.log_scale + rule.drift * r.sum(axis=1) + log_factors.sum(axis=1)
    top = jnp.max(logs.real, axis=1, keepdims=True)
    mass = jnp.exp(logs - top)
    total = jnp.sum((mass * rule.weights[0]).real, axis=1, keepdims=True)
    jet = [(top + jnp.log(total))[:, 0]]
    if order == 0:
        return jet

    # The weights depend on every shape alike, through A.
    weight, weight_slope, weight_bend = (mass * w / total for w in rule.weights)
    is_shape = np.repeat(np.array([1, 0], a.dtype), a.shape[1])
    t, drift = rule.t[:, None], rule.drift[:, None]
    in_a, in_z = ratios[:2]
    slopes = jnp.concatenate([in_a, drift + t * in_z], axis=1)
    gradient = _mean(weight, slopes) + is_shape * weight_slope.real.sum(axis=1, keepdims=True)
    if order == 1:
        return [*jet, gradient.T]

    in_aa, in_az, in_zz = ratios[2:]
    own = in_aa, drift * in_a + t * in_az, drift * (drift + 2 * t * in_z) + t * t * in_zz
    products = einsum("riq,rjq->rij", weight[:, None] * slopes, slopes).real
    second = _with_own_blocks(products, *(_mean(weight, x) for x in own))
    half = _mean(weight_slope, slopes) + is_shape * weight_bend.real.sum(axis=1, keepdims=True) / 2
    second += half[:, None] * is_shape[:, None] + half[..., None] * is_shape
    hessian = second - gradient[:, None] * gradient[..., None]
    return [*jet, gradient.T, jnp.moveaxis(hessian, 0, -1)]
