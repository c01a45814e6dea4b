"""The mean and covariance of parts whose sum is fixed."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array

from .base import Parametric

# A variance below this many roundings of the products that it comes from has no digits.
_MOMENT_ROUNDINGS = 32


class FixedSum(Parametric):
    """A law of parts with a fixed sum. It gives `_mean_and_products`."""

    def _mean_and_products(self) -> tuple[Array, Array]:
        """E X_i, and E X_i X_j wherever i != j."""
        raise NotImplementedError

    def _moment_roundings(self) -> Array | float:
        """How many more roundings than usual those are off by, with a last axis of length 1."""
        return 0.0

    def _mean(self) -> Array:
        return jnp.broadcast_to(self._mean_and_products()[0], self.shape())

    def _covariance(self) -> Array:
        mean, products = self._mean_and_products()
        eye = np.eye(mean.shape[-1], dtype=bool)
        between = jnp.where(eye, 0, products - mean[..., :, None] * mean[..., None, :])
        # Rows sum to zero, which gives the variance of a part near 1 without cancellation.
        variance = -between.sum(-1)
        roundings = _MOMENT_ROUNDINGS + self._moment_roundings()
        noise = roundings * jnp.finfo(mean.dtype).eps * jnp.where(eye, 0, products).sum(-1)
        covariance = jnp.where(eye, variance[..., None], between)
        covariance *= jnp.where(variance >= noise, 1, jnp.nan)[..., None]
        return jnp.broadcast_to(covariance, self.shape() + self.event_shape)

    def _variance(self) -> Array:
        return jnp.diagonal(self._covariance(), axis1=-2, axis2=-1)

    @property
    def mean(self) -> Array:
        """E X, of shape `batch_shape + (K,)`."""
        return self._compiled("_mean")

    @property
    def variance(self) -> Array:
        """Var X_i, of shape `batch_shape + (K,)`."""
        return self._compiled("_variance")

    @property
    def covariance_matrix(self) -> Array:
        """Cov(X_i, X_j), of shape `batch_shape + (K, K)`. Its rows sum to zero."""
        return self._compiled("_covariance")
