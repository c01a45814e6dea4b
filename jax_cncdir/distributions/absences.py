"""Compositions in which parts can be absent: exactly zero, with a probability of their own."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random
from numpyro.distributions import constraints
from numpyro.util import not_jax_tracer

from ..special import thinning
from ..special.arrays import Numeric, sum_leading
from ..special.gamma import log_gamma
from ..special.hyp0f1 import log_regularized_hyp0f1
from ..special.hyp1f1 import log_beta_mgf
from ..special.psi2 import log_scaled_psi2
from . import supports
from .base import Shape
from .cncdir import CNcDir
from .dirichlet import Dirichlet
from .kummer_beta import KummerBeta
from .ncdir import NcDir
from .recorded import RecordedDistribution, record_of
from .simplex import SimplexDistribution, align, inside_unit_interval

# Listing the 16,383 patterns of this many parts takes up to a second for each set of parameters.
MOST_LISTED_PARTS = 14


class _Absences(constraints.independent):
    """Probabilities, of which one at least is below 1."""

    def __call__(self, x: Numeric) -> Any:
        return super().__call__(x) & (x < 1).any(-1)


_PROBS = {"probs": _Absences(constraints.unit_interval, 1)}


def _sum_present(present: Array, x: Array) -> Array:
    return sum_leading(jnp.where(present, x, 0))


class AbsenceDistribution(RecordedDistribution):
    """Part j is absent with probability p_j = `probs`, independently, given that not all are.

    The parts present, S, follow the family with their own parameters, and one alone is 1. With f_S
    that density, the density on the face of the simplex where just S is present is

        f_S(x) prod_{j in S} (1 - p_j) prod_{j not in S} p_j / (1 - prod_j p_j).
    """

    _recorded = "absent parts"
    support = supports.simplex
    probs: Array

    def validate_args(self, strict: bool = True) -> None:
        """Raise an error that names the first parameter and element outside its domain."""
        if not_jax_tracer(self.probs):
            probs, start = np.asarray(self.probs), f"{type(self).__name__} got an invalid probs"
            outside = probs[~((probs >= 0) & (probs <= 1))]
            if outside.size:
                raise ValueError(f"{start} parameter: {outside[0]} is not between 0 and 1")
            if (probs == 1).all(-1).any():
                raise ValueError(f"{start} parameter: all are 1, but some part must be present")
        super().validate_args(strict)

    def _log_kernel(self, x: Array, present: Array) -> Array:
        """log f_S less its power terms, for two parts present or more. The parts come first."""
        present, alpha = align(present, self.concentration)
        return log_gamma(_sum_present(present, alpha)) - _sum_present(present, log_gamma(alpha))

    def _second_given(self, present: Array) -> list[Array]:
        """The family's second parameter, if it has one, without its effect on absent parts."""
        return [jnp.where(present, x, 0) for x in self._law._parameters[1:]]

    def _given(self, present: Array) -> Any:
        """The family on the parts `present`. The others get a shape that is lost in rounding."""
        negligible = jnp.finfo(self.concentration.dtype).eps ** 2
        alpha = jnp.where(present, self.concentration, negligible * self._smallest_shape())
        return self._family._of(alpha, *self._second_given(present))

    def _smallest_shape(self) -> Array:
        return lax.stop_gradient(jnp.minimum(self.concentration.min(-1, keepdims=True), 1))

    def _log_prob(self, value: Array) -> Array:
        x, alpha, probs = align(value, self.concentration, self.probs)
        present = x != 0
        pattern = sum_leading(jnp.log(jnp.where(present, 1 - probs, probs)))
        # A lone part has no density. Its row is worked at the centre, and then set aside.
        alone = sum_leading(present.astype(x.dtype)) <= 1
        inner, present = jnp.where(alone, 1 / len(x), x), present | alone
        powers = sum_leading((alpha - 1) * jnp.log(jnp.where(present, inner, 1)))
        density = self._law._trusted(powers + self._log_kernel(inner, present))
        # Adding `x - x` keeps a missing value NaN; `density` keeps an invalid parameter so.
        density = jnp.where(alone & ~jnp.isnan(density), sum_leading(x - x), density)
        return pattern - jnp.log(thinning.chance_of_any(self.probs)) + density

    def _sample(self, key: Array, shape: Shape) -> Array:
        first, second = random.split(key)
        law = lax.stop_gradient(self)
        present = thinning.draw_kept(first, law.probs, shape)
        alone = present.sum(-1, keepdims=True) == 1
        x = inside_unit_interval(law._given(present | alone)._sample(second, shape))
        invalid = jnp.isnan(x + law.probs).any(-1, keepdims=True)
        return jnp.where(invalid, jnp.nan, jnp.where(present & ~alone, x, present))

    def _mean_and_products(self) -> tuple[Array, Array]:
        if self.event_shape[0] > MOST_LISTED_PARTS:
            raise NotImplementedError(
                f"the moments of {self._family.__name__} with absent parts are sums over every "
                f"pattern of absences, which is done for up to {MOST_LISTED_PARTS} parts, not "
                f"{self.event_shape[0]}; estimate them from draws, as d.sample(key, (n,)).mean(0)"
            )
        return thinning.over_patterns(
            lambda present: self._given(present)._mean_and_products(), self.probs, self.batch_shape
        )


class DirichletWithAbsences(AbsenceDistribution):
    """A `Dirichlet` with absent parts; for two, the zero-one-inflated beta."""

    _family = Dirichlet
    arg_constraints = Dirichlet.arg_constraints | _PROBS

    def _mean_and_products(self) -> tuple[Array, Array]:
        return thinning.share_moments(self.concentration, jnp.zeros_like(self.probs), self.probs)


class KummerBetaWithAbsences(AbsenceDistribution):
    """A `KummerBeta` with absent parts. The tilt acts only while the last part is present."""

    _family = KummerBeta
    arg_constraints = KummerBeta.arg_constraints | _PROBS

    def _log_kernel(self, x: Array, present: Array) -> Array:
        alpha = align(x, self.concentration)[1]
        others = _sum_present(present[:-1], alpha[:-1])
        tilted = self._law._log_tilt(x[-1]) - log_beta_mgf(alpha[-1], others, self.tilt)
        # An invalid tilt gives NaN even where it does not act.
        return super()._log_kernel(x, present) + jnp.where(present[-1], tilted, 0 * self.tilt)

    def _second_given(self, present: Array) -> list[Array]:
        return [self.tilt * present[..., -1]]


class CNcDirWithAbsences(AbsenceDistribution):
    """A `CNcDir` with absent parts."""

    _family = CNcDir
    arg_constraints = CNcDir.arg_constraints | _PROBS

    def _log_kernel(self, x: Array, present: Array) -> Array:
        x, alpha, rate = align(x, self.concentration, self.noncentrality / 4)
        factors = _sum_present(present, log_regularized_hyp0f1(alpha, rate * x))
        totals = _sum_present(present, alpha), _sum_present(present, rate)
        return factors - log_regularized_hyp0f1(*totals)

    @property
    def mean(self) -> Array:
        """The mean. Past 14 parts it needs known noncentralities, in proportion to the shapes."""
        known = not_jax_tracer(self.concentration) and not_jax_tracer(self.noncentrality)
        if known and self.event_shape[0] > MOST_LISTED_PARTS:
            ratio = np.asarray(self.noncentrality) / np.asarray(self.concentration)
            if np.allclose(ratio, ratio[..., :1], rtol=16 * np.finfo(ratio.dtype).eps, atol=0):
                return jnp.broadcast_to(mean_shares(self.concentration, self.probs), self.shape())
        return super().mean


class NcDirWithAbsences(AbsenceDistribution):
    """An `NcDir` with absent parts."""

    _family = NcDir
    arg_constraints = NcDir.arg_constraints | _PROBS

    def _log_kernel(self, x: Array, present: Array) -> Array:
        x, alpha, rate = align(x, self.concentration, self.noncentrality / 2)
        total = _sum_present(present, alpha)
        # Psi2 comes times prod alpha_i, and an absent part with a shape of 1 leaves it as it is.
        alpha = jnp.where(present, alpha, 1)
        constant = log_gamma(total) - _sum_present(present, log_gamma(alpha + 1) + rate)
        return log_scaled_psi2(total, alpha, rate * x) + constant

    def _mean_and_products(self) -> tuple[Array, Array]:
        return thinning.share_moments(self.concentration, self.noncentrality / 2, self.probs)


_KINDS = (CNcDirWithAbsences, NcDirWithAbsences, DirichletWithAbsences, KummerBetaWithAbsences)


def absences_of(law: SimplexDistribution, probs: Numeric, **options: Any) -> AbsenceDistribution:
    """What `law.with_absences(probs)` returns."""
    return record_of(law, _KINDS, probs, **options)


def log_absence_density(law: SimplexDistribution, probs: Array, x: Array) -> Array:
    """The log density with no checks. Parts are on axis 0 of x, and the last axis of `probs`."""
    return absences_of(law, probs, validate_args=False)._log_prob(x)


def mean_shares(weights: Numeric, probs: Numeric) -> Array:
    """The mean over absences of weight_j / (the sum of the weights present), for any K.

    With the shapes as weights it is the mean of the Dirichlet with absent parts, and of both
    non-central families when the noncentralities are in proportion to the shapes.
    """
    return DirichletWithAbsences._of(weights, probs).mean
