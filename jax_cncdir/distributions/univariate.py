"""Scalar laws, whose distribution function, quantiles and entropy come from one quadrature."""

from __future__ import annotations

from functools import cache

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import constraints

from ..special import quadrature
from ..special.arrays import Numeric, as_floats
from .base import Parametric, Shape
from .simplex import SimplexDistribution


class UnivariateDistribution(Parametric):
    """A law on (0, `_upper`) with scalar parameters, mapped to the real line for quadrature."""

    _upper: float

    def _to_line(self, x: Array) -> Array:
        raise NotImplementedError

    def _from_line(self, y: Array) -> Array:
        raise NotImplementedError

    def _log_line_density(self, y: Array) -> Array:
        raise NotImplementedError

    def _log_jacobian(self, y: Array) -> Array:
        """log dx/dy."""
        raise NotImplementedError

    def _tail_rates(self) -> tuple[Array, Array]:
        raise NotImplementedError

    def _bulk(self) -> tuple[Array, Array]:
        raise NotImplementedError

    @classmethod
    @cache
    def _line_law(cls) -> quadrature.LineLaw:
        return quadrature.LineLaw(
            lambda y, *parameters: cls._of(*parameters)._log_line_density(y),
            lambda *parameters: cls._of(*parameters)._tail_rates(),
            lambda *parameters: cls._of(*parameters)._bulk(),
        )

    def _nodes_and_weights(self) -> tuple[Array, Array]:
        return quadrature.nodes_and_weights(self._line_law(), self._parameters)

    def _hold_quantile(self, y: Array) -> Array:
        """A draw on the line, given its pathwise derivatives in the parameters."""
        return quadrature.hold_quantile(self._line_law(), y, self._parameters)

    def _entropy(self) -> Array:
        y, weights = self._nodes_and_weights()
        logs = self._log_jacobian(y) - self._log_line_density(y)
        return jnp.sum(weights * jnp.where(weights == 0, 0, logs), axis=0)

    def entropy(self) -> Array:
        """-E log p(X), by deterministic quadrature."""
        return self._compiled("_entropy")

    def cdf(self, value: Numeric) -> Array:
        """P(X <= value), differentiable in the value and in every parameter."""
        return _cdf(self, as_floats(value, *self._parameters)[0])

    def icdf(self, q: Numeric) -> Array:
        """The x with P(X <= x) = q, differentiable in q and in every parameter."""
        return _icdf(self, as_floats(q, *self._parameters)[0])


@jax.jit
def _cdf(law: UnivariateDistribution, x: Array) -> Array:
    law = law._checked(x)
    outside = (x <= 0) | (x >= law._upper)
    level = quadrature.cdf(
        law._line_law(), law._to_line(jnp.where(outside, 0.5, x)), law._parameters
    )
    return jnp.where(outside, (x > 0) + 0 * level, jnp.clip(level, 0, 1))


@jax.jit
def _icdf(law: UnivariateDistribution, q: Array) -> Array:
    law = law._checked(q)
    end = (q == 0) | (q == 1)
    x = law._from_line(
        quadrature.quantile(law._line_law(), jnp.where(end, 0.5, q), law._parameters)
    )
    return jnp.where(end, jnp.where(q == 0, 0, law._upper) + 0 * x, x)


def log_sigmoids(y: Array) -> tuple[Array, Array]:
    """log x and log(1 - x) at x = sigmoid(y)."""
    up = y > 0
    tail = jnp.log1p(jnp.exp(jnp.where(up, -y, y)))
    return jnp.where(up, 0, y) - tail, jnp.where(up, -y, 0) - tail


def vector(*values: Array) -> Array:
    """Stack scalars, after broadcasting, on a new last axis."""
    return jnp.stack(jnp.broadcast_arrays(*values), axis=-1)


class PartDistribution(UnivariateDistribution):
    """The law of the first part of a composition, `_joint`; as it stands, of one with two parts."""

    support = constraints.unit_interval
    _upper = 1.0

    @property
    def _joint(self) -> SimplexDistribution:
        raise NotImplementedError

    def _tail_rates(self) -> tuple[Array, Array]:
        concentration = self._joint.concentration
        return concentration[..., 0], concentration[..., 1:].sum(-1)

    def _log_prob(self, value: Array) -> Array:
        return self._joint._log_prob(jnp.stack([value, 1 - value]))

    def _sample(self, key: Array, shape: Shape) -> Array:
        return self._joint._sample(key, shape)[..., 0]

    def _to_line(self, x: Array) -> Array:
        return jnp.log(x) - jnp.log1p(-x)

    def _from_line(self, y: Array) -> Array:
        return jax.nn.sigmoid(y)

    def _log_jacobian(self, y: Array) -> Array:
        return jnp.add(*log_sigmoids(y))

    def _log_line_density(self, y: Array) -> Array:
        return self._joint._log_line_density(jnp.stack(log_sigmoids(y)))

    def _bulk(self) -> tuple[Array, Array]:
        joint = self._joint
        mean = joint._mean()
        own, others = mean[..., 0], mean[..., 1:].sum(-1)
        spread = jnp.sqrt(joint._variance()[..., 0]) / (own * others)
        # Where rounding leaves no variance, the shapes are large, and a Dirichlet's is close.
        dirichlet = jax.lax.rsqrt(joint.concentration.sum(-1) * own * others)
        return jnp.log(own / others), jnp.where(jnp.isnan(spread), dirichlet, spread)

    @property
    def mean(self) -> Array:
        """E X."""
        return self._joint.mean[..., 0]

    @property
    def variance(self) -> Array:
        """Var X."""
        return self._joint.variance[..., 0]

    def moment(self, order: int) -> Array:
        """E X**order, for a static integer."""
        joint = self._joint
        return joint.moment([order] + [0] * (joint.event_shape[0] - 1))
