"""The marginal laws of the Kummer-Beta."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array
from numpyro.distributions import constraints

from ..special.arrays import Numeric
from ..special.hyp1f1 import log_beta_mgf
from .kummer_beta import KummerBeta
from .powers import log_core, log_dirichlet_over_core, log_line_core
from .simplex import align, first_part
from .univariate import PartDistribution, log_sigmoids, vector


class _KummerBetaPart(PartDistribution):
    """A part whose density needs x and 1 - x apart, since each rounds where the other is small."""

    def _log_perturbation(self, x: Array, complement: Array) -> Array:
        """The log density less the core for x and 1 - x."""
        raise NotImplementedError

    def _log_prob(self, value: Array) -> Array:
        x, shapes = align(jnp.stack([value, 1 - value]), vector(*self._tail_rates()))
        return self._joint._trusted_with_core(log_core(shapes, x) + self._log_perturbation(*x))

    def _log_line_density(self, y: Array) -> Array:
        log_x, shapes = align(jnp.stack(log_sigmoids(y)), vector(*self._tail_rates()))
        return log_line_core(shapes, log_x) + self._log_perturbation(*jnp.exp(log_x))


class TiltedBeta(_KummerBetaPart):
    """The last part of a `KummerBeta`, or either of two. With delta = `tilt`, the density is

    Beta(x; a1, a0) exp(delta x) / 1F1(a1; a1 + a0; delta).
    """

    arg_constraints = {
        "concentration1": constraints.positive,
        "concentration0": constraints.positive,
        "tilt": constraints.real,
    }
    reparametrized_params = list(arg_constraints)

    def __init__(
        self,
        concentration1: Numeric,
        concentration0: Numeric,
        tilt: Numeric,
        *,
        validate_args: bool | None = None,
    ) -> None:
        super().__init__(concentration1, concentration0, tilt, validate_args=validate_args)

    @property
    def _joint(self) -> KummerBeta:
        return KummerBeta._of(vector(self.concentration1, self.concentration0), -self.tilt)

    def _log_perturbation(self, x: Array, complement: Array) -> Array:
        # Each sign uses the side that it drives to zero, which 1 - x would round.
        return self.tilt * jnp.where(self.tilt < 0, x, -complement) + self._joint._log_constant()


class KummerBetaMarginal(_KummerBetaPart):
    """An untilted part of a `KummerBeta` with three parts or more.

    With shapes a1 (its own), aK (the last) and a0 (the rest), and delta = `tilt`, the density is

        Beta(x; a1, a0 + aK) 1F1(aK; a0 + aK; delta (1 - x)) / 1F1(aK; a1 + a0 + aK; delta).
    """

    arg_constraints = {
        "concentration1": constraints.positive,
        "concentration0": constraints.positive,
        "concentration_last": constraints.positive,
        "tilt": constraints.real,
    }
    reparametrized_params = list(arg_constraints)

    def __init__(
        self,
        concentration1: Numeric,
        concentration0: Numeric,
        concentration_last: Numeric,
        tilt: Numeric,
        *,
        validate_args: bool | None = None,
    ) -> None:
        super().__init__(
            concentration1, concentration0, concentration_last, tilt, validate_args=validate_args
        )

    @property
    def _joint(self) -> KummerBeta:
        return KummerBeta._of(vector(*self._parameters[:3]), self.tilt)

    def _log_perturbation(self, x: Array, complement: Array) -> Array:
        own, others, last, tilt = self._parameters
        # `log_beta_mgf` leaves out max(z, 0), by the same test of the sign as here.
        left = tilt * complement
        scales = jnp.where(left > 0, -tilt * x, jnp.where(tilt > 0, -tilt, 0))
        ratio = log_beta_mgf(last, others, left) - log_beta_mgf(last, own + others, tilt) + scales
        return log_dirichlet_over_core(vector(own, others + last)) + ratio


@first_part.register
def _(joint: KummerBeta) -> PartDistribution:
    first, second, last = (joint.concentration[..., i] for i in (0, 1, -1))
    if joint.event_shape == (2,):
        return TiltedBeta(first, last, -joint.tilt)
    return KummerBetaMarginal(first, second, last, joint.tilt)
