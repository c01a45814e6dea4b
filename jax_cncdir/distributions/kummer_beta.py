"""The Kummer-Beta distribution (Bran-Cardona, Orozco-Castaneda and Nagar 2011), for any K."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random
from numpyro.distributions import constraints

from ..special.arrays import Numeric
from ..special.hyp1f1 import log_beta_mgf
from ..special.variates import hyp1f1_index, log_gamma_variate
from . import supports
from .base import NotClosedError, Shape, group_sums
from .dirichlet import Dirichlet, log_inverse_beta
from .powers import log_dirichlet_over_core
from .separable import SeparableDistribution
from .simplex import SimplexDistribution, first_part
from .univariate import vector


class KummerBeta(SeparableDistribution):
    """The Kummer-Beta distribution on K >= 2 parts: a Dirichlet tilted along its last part.

    With alpha = `concentration`, alpha+ its sum and delta = `tilt`, any real number, the density
    on the simplex is

        Dirichlet(x; alpha) exp(delta x_K) / 1F1(alpha_K; alpha+; delta).

    >>> round(float(KummerBeta([1, 1], 2.0).mean[-1]), 4)
    0.6565
    """

    arg_constraints = {"concentration": supports.positive_vector, "tilt": constraints.real}
    reparametrized_params = list(arg_constraints)
    symbols = {"concentration": "alpha", "tilt": "delta"}
    tilt: Array

    def __init__(
        self, concentration: Numeric, tilt: Numeric, *, validate_args: bool | None = None
    ) -> None:
        super().__init__(concentration, tilt, validate_args=validate_args)

    @property
    def _shapes(self) -> tuple[Array, Array]:
        """The last shape, and the sum of the others."""
        return self.concentration[..., -1], self.concentration[..., :-1].sum(-1)

    def _log_tilt(self, last: Array) -> Array:
        # Less max(tilt, 0), as `log_beta_mgf` is.
        return self.tilt * jnp.where(self.tilt > 0, last - 1, last)

    def _log_factors(self, x: Array) -> Array:
        is_last = np.arange(x.shape[-1]) == x.shape[-1] - 1
        return jnp.where(is_last, self._log_tilt(x[..., -1])[..., None], 0)

    def _log_constant(self) -> Array:
        return log_dirichlet_over_core(self.concentration) - log_beta_mgf(*self._shapes, self.tilt)

    def _log_perturbation(self, x: Array) -> Array:
        return self._log_tilt(x[-1]) + self._log_constant()

    def _log_kernel(self, x: Array) -> Array:
        constant = log_inverse_beta(self.concentration) - log_beta_mgf(*self._shapes, self.tilt)
        return self._log_tilt(x[-1]) + constant

    def _perturbation_size(self) -> Array:
        # A tilt far beyond the shapes holds the last part close to 0 or 1.
        size, tilt = self.concentration.sum(-1), abs(self.tilt)
        return jnp.minimum(tilt, size * jnp.log1p(tilt))

    def _moment_roundings(self) -> Array:
        # Each is the exponential of a difference of two logarithms of that size.
        return 4 * self._perturbation_size()[..., None]

    def _log_sample(self, key: Array, shape: Shape) -> Array:
        # The counts add to the last shape or, by Kummer's transformation, to the sum of the others.
        (last, others), tilt = lax.stop_gradient((self._shapes, self.tilt))
        keys, up = random.split(key, 3), tilt > 0
        counts = hyp1f1_index(keys[0], jnp.where(up, last, others), last + others, abs(tilt), shape)
        pair = jnp.stack([last + jnp.where(up, counts, 0), others + jnp.where(up, 0, counts)])
        pair = log_gamma_variate(keys[1], pair)
        logit = self._last_part()._hold_quantile(pair[0] - pair[1])
        rest = log_gamma_variate(keys[2], self._spread(self.concentration[..., :-1], shape))
        rest = jax.nn.log_softmax(rest, axis=0) + jax.nn.log_sigmoid(-logit)
        return jnp.concatenate([rest, jax.nn.log_sigmoid(logit)[None]])

    def _last_part(self) -> Any:
        return first_part(KummerBeta._of(vector(*self._shapes), -self.tilt))

    def _tilt_ratios(self, last_orders: Numeric, other_orders: Numeric) -> Array:
        """Each moment over the Dirichlet's, on a new last axis, by its orders in the two groups."""
        extra = np.array([[0, *last_orders], [0, *other_orders]], self.tilt.dtype)
        last, others = (x[..., None] + r for x, r in zip(self._shapes, extra, strict=True))
        logs = log_beta_mgf(last, others, self.tilt[..., None])
        return jnp.exp(logs[..., 1:] - logs[..., :1])

    def _moment(self, orders: tuple[int, ...]) -> Array:
        ratio = self._tilt_ratios([orders[-1]], [sum(orders[:-1])])[..., 0]
        return Dirichlet._of(self.concentration)._moment(orders) * ratio

    def _mean_and_products(self) -> tuple[Array, Array]:
        mean, products = Dirichlet._of(self.concentration)._mean_and_products()
        ratios = self._tilt_ratios([0, 1, 0, 1], [1, 0, 2, 1])
        is_last = (np.arange(mean.shape[-1]) == mean.shape[-1] - 1).astype(int)
        return mean * ratios[..., is_last], products * ratios[..., 2 + (is_last | is_last[:, None])]

    def _aggregate(self, matrix: np.ndarray) -> KummerBeta:
        concentration = group_sums(self.concentration, matrix)
        position = np.flatnonzero(matrix[:, -1])[0]
        if matrix[position].sum() == 1 and position == len(matrix) - 1:
            return KummerBeta(concentration, self.tilt)
        if matrix[position].sum() == 1 and len(matrix) == 2:
            return KummerBeta(concentration, -self.tilt)
        raise NotClosedError(
            "KummerBeta is not closed under this aggregation: "
            "the last part must stay alone and, with more than two groups, last"
        )

    def _marginal(self, chosen: np.ndarray) -> Any:
        is_last = np.arange(self.event_shape[0]) == self.event_shape[0] - 1
        if np.all(chosen == is_last):
            return self._last_part() if chosen.ndim == 1 else self._with_axis()._last_part()
        groups = [chosen, ~chosen & ~is_last, np.broadcast_to(is_last, chosen.shape)]
        matrix = np.stack([group for group in groups if group.any()], axis=-2)
        tilt = self.tilt if chosen.ndim == 1 else self.tilt[..., None]
        return first_part(KummerBeta(group_sums(self.concentration, matrix), tilt))

    def _with_axis(self) -> KummerBeta:
        return KummerBeta._of(self.concentration[..., None, :], self.tilt[..., None])

    def _all_marginals(self) -> list[Any]:
        eye = np.eye(self.event_shape[0], dtype=bool)
        return [self._marginal(eye[:-1]), self._marginal(eye[-1:])]

    def _condition(self, kept: list[int], remainder: Array) -> SimplexDistribution:
        if kept[-1] == self.event_shape[0] - 1:
            return KummerBeta(self.concentration[..., kept], self.tilt * remainder)
        return Dirichlet(self.concentration)._condition(kept, remainder + 0 * self.tilt)
