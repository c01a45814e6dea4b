"""0F1 summed over the rows of a fit, part by part, so that a Hessian is cheap."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, lax

from .arrays import Fold
from .hyp0f1 import hyp0f1_jet


def summed_log_scaled_hyp0f1(b: Array, rate: Array, fold: Fold) -> Array:
    """For each part, the weighted sum of log(b 0F1(b; rate x)), exact to second order.

    `b` and `rate` have one more element than the rows have parts, for which x is 1.
    """
    at_b, at_rate = lax.stop_gradient((b, rate))

    def block(x: Array, weights: Array) -> Array:
        x = jnp.concatenate([x, jnp.ones_like(x[:1])])
        f, f_b, f_z, f_bb, f_bz, f_zz = hyp0f1_jet(2, at_b[:, None], at_rate[:, None] * x, True)
        return jnp.stack([f, f_b, f_z * x, f_bb, f_bz * x, f_zz * x * x]) @ weights

    f, f_b, f_r, f_bb, f_br, f_rr = fold(block, jnp.add)
    db, dr = b - at_b, rate - at_rate
    return f + db * (f_b + 0.5 * f_bb * db + f_br * dr) + dr * (f_r + 0.5 * f_rr * dr)
