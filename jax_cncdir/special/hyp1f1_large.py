"""log 1F1(a; b; z) for the very large b that a total count brings.

Laplace's approximation to the Beta integral, divided by its own value at z = 0, has an error
of about z**2 / (8 b**3), whatever a is.
"""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from .hyp1f1 import log_beta_mgf

# Where the series of `log_beta_mgf` ends.
_LARGE_B = 1e6
# With |z| / b below this, the error is at most 5e-11.
_LARGEST_RATIO = 0.02


def _laplace(a: Array, c: Array, z: Array) -> Array:
    b = a + c
    root = jnp.sqrt((b - z) ** 2 + 4 * a * z)
    peak, complement = 2 * a / (b - z + root), 2 * c / (b + z + root)
    up, down = z * complement / b, z * peak / b
    curvature = (a / (1 - up) ** 2 + c / (1 + down) ** 2) / b
    return z * peak - a * jnp.log1p(-up) - c * jnp.log1p(down) - 0.5 * jnp.log(curvature)


def log_wide_beta_mgf(a: Array, c: Array, z: Array) -> Array:
    """`log_beta_mgf`, also for a + c beyond 1e6. There it is NaN unless |z| <= (a + c) / 50."""
    large = a + c > _LARGE_B
    by_series = log_beta_mgf(jnp.where(large, 1, a), jnp.where(large, 1, c), z)
    by_laplace = _laplace(a, c, jnp.where(large, z, 0)) - jnp.where(z > 0, z, 0)
    too_steep = large & (abs(z) > _LARGEST_RATIO * (a + c))
    return jnp.where(large, by_laplace, by_series) * jnp.where(too_steep, jnp.nan, 1)
