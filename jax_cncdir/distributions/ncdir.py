"""The Non-central Dirichlet distribution (Sanchez, Nagar and Gupta 2006)."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, lax

from ..special.arrays import Fold, sum_leading
from ..special.gamma import log_gamma
from ..special.hyp1f1 import log_beta_mgf
from ..special.jets import second_order_model
from ..special.psi2 import log_scaled_psi2, summed_jet
from .base import Shape
from .noncentral import NoncentralDistribution
from .noncentral_chi2 import log_noncentral_gamma_variate
from .simplex import align


def _log_constant(alpha: Array, rate: Array) -> Array:
    # Psi2 comes times prod alpha_i, which turns each Gamma(alpha_i) into Gamma(alpha_i + 1).
    gammas = log_gamma(jnp.concatenate([sum_leading(alpha)[None], alpha + 1]))
    return gammas[0] - sum_leading(gammas[1:]) - sum_leading(rate)


class NcDir(NoncentralDistribution):
    """The Non-central Dirichlet distribution on K >= 2 parts.

    It is the law of independent non-central chi-squared variables, with 2 alpha_i degrees of
    freedom and noncentralities lambda_i, divided by their sum. With alpha = `concentration`,
    lambda = `noncentrality` and a plus for their sums, the density on the simplex is

        Dirichlet(x; alpha) exp(-lambda+ / 2) Psi2(alpha+; alpha; lambda x / 2).

    >>> d = NcDir([1, 1, 1], [3.0, 3.5, 3.1])
    >>> round(float(d.log_prob([0.2, 0.3, 0.5])), 3)
    1.033
    """

    # Psi2 takes its own, shorter blocks.
    _block_elements = 2**16

    def _log_kernel(self, x: Array) -> Array:
        x, alpha, rate = align(x, self.concentration, self.noncentrality / 2)
        return log_scaled_psi2(sum_leading(alpha), alpha, rate * x) + _log_constant(alpha, rate)

    def _log_perturbation(self, x: Array) -> Array:
        x, alpha, rate = align(x, self.concentration, self.noncentrality / 2)
        total = sum_leading(alpha)
        return log_scaled_psi2(total, alpha, rate * x) - (jnp.log(total) + sum_leading(rate))

    def _summed_log_kernel(self, fold: Fold, weight: Array) -> Array:
        alpha, rate = self.concentration[:, None], self.noncentrality[:, None] / 2
        arguments = alpha.sum(), alpha, rate
        jet = summed_jet(*lax.stop_gradient(arguments), fold)
        psi2 = second_order_model(jet, jnp.concatenate([x.ravel() for x in arguments]))
        return psi2 + weight * _log_constant(alpha, rate)[0]

    def _perturbation_size(self) -> Array:
        return self.noncentrality.sum(-1) / 2

    def _log_sample(self, key: Array, shape: Shape) -> Array:
        full = shape + self.event_shape
        return jnp.moveaxis(
            log_noncentral_gamma_variate(key, self.concentration, self.noncentrality / 2, full),
            -1,
            0,
        )

    def _moment_terms(self, order: int) -> tuple[Array, Array, Array]:
        # w[j] = 1F1(order; alpha+ + order + j; -lambda+ / 2) / (alpha+ + j)_order
        z = self.noncentrality.sum(-1, keepdims=True) / 2
        b = self.concentration.sum(-1, keepdims=True)
        scale = lax.stop_gradient(b + z + order / 2)
        b = b + jnp.arange(order + 1, dtype=b.dtype)
        log_rising = jnp.log(
            (b[..., None] + jnp.arange(order, dtype=b.dtype)) / scale[..., None]
        ).sum(-1)
        weights = jnp.exp(log_beta_mgf(jnp.asarray(order, b.dtype), b, -z) - log_rising)
        return scale, self.noncentrality / (2 * scale), weights

    def entropy(self) -> Array:
        """-E log p(X) for two parts. For more it raises `NotImplementedError`."""
        if self.event_shape != (2,):
            raise NotImplementedError(
                "NcDir's entropy has no deterministic form for more than two parts; "
                "estimate it as -d.log_prob(d.sample(key, (n,))).mean(0)"
            )
        return self.marginal(0).entropy()
