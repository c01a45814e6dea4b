"""The Dirichlet distribution."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from ..special.arrays import Numeric
from ..special.gamma import HALF_LOG_2PI, log_gamma, log_rising_excess, remainder_jet
from ..special.jets import from_jet
from ..special.variates import log_gamma_variate
from . import supports
from .base import Shape, group_sums
from .powers import log_dirichlet_over_core
from .separable import SeparableDistribution


def log_inverse_beta(concentration: Array) -> Array:
    """log(Gamma(sum concentration) / prod Gamma(concentration))."""
    logs = log_gamma(jnp.concatenate([concentration, concentration.sum(-1, keepdims=True)], -1))
    return logs[..., -1] - logs[..., :-1].sum(-1)


def _entropy_term(a: Array, parts: int) -> Array:
    """log Gamma(a) - (a - parts) digamma(a) + a, with the large terms cancelled on paper."""
    rest, slope = from_jet(remainder_jet, 1)(a)
    return (parts - 0.5) * jnp.log(a) + HALF_LOG_2PI + rest + (a - parts) * (0.5 / a - slope)


class Dirichlet(SeparableDistribution, dist.Dirichlet):
    """NumPyro's Dirichlet, with exact boundary values and the methods of the other families.

    With alpha = `concentration` and alpha+ its sum, the density on the simplex is

        Gamma(alpha+) prod_i x_i**(alpha_i - 1) / Gamma(alpha_i).

    >>> round(float(Dirichlet([1, 1, 2]).log_prob([0.0, 0.5, 0.5])), 4)  # log 3
    1.0986
    """

    arg_constraints = {"concentration": supports.positive_vector}
    reparametrized_params = ["concentration"]

    def __init__(self, concentration: Numeric, *, validate_args: bool | None = None) -> None:
        super().__init__(concentration, validate_args=validate_args)

    def _log_factors(self, x: Array) -> Array:
        return jnp.zeros_like(x)

    def _log_constant(self) -> Array:
        return log_dirichlet_over_core(self.concentration)

    def _log_kernel(self, x: Array) -> Array:
        return log_inverse_beta(self.concentration)

    def _log_perturbation(self, x: Array) -> Array:
        return self._log_constant()

    def _log_sample(self, key: Array, shape: Shape) -> Array:
        return log_gamma_variate(key, self._spread(self.concentration, shape))

    def _moment(self, orders: tuple[int, ...]) -> Array:
        alpha, r = self.concentration, jnp.asarray(orders, self.concentration.dtype)
        total = alpha.sum(-1)
        logs = log_rising_excess(alpha, r) + r * jnp.log(alpha / total[..., None])
        return jnp.exp(logs.sum(-1) - log_rising_excess(total, r.sum()))

    def _mean_and_products(self) -> tuple[Array, Array]:
        total = self.concentration.sum(-1, keepdims=True)
        mean = self.concentration / total
        return mean, mean[..., :, None] * (self.concentration / (total + 1))[..., None, :]

    def _entropy(self) -> Array:
        total = self.concentration.sum(-1)
        return _entropy_term(self.concentration, 1).sum(-1) - _entropy_term(
            total, *self.event_shape
        )

    def _aggregate(self, matrix: np.ndarray) -> Dirichlet:
        return Dirichlet(group_sums(self.concentration, matrix))

    def _condition(self, kept: list[int], remainder: Array) -> Dirichlet:
        return Dirichlet(self.concentration[..., kept] + 0 * remainder[..., None])
