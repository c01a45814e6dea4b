"""The Mixture Weight distribution (Orsi 2021, Definition 3.2) and its marginals."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, random
from numpyro.distributions import constraints
from numpyro.util import not_jax_tracer

from ..special.arrays import Numeric
from ..special.gamma import log_gamma, log_rising_excess
from ..special.hyp0f1 import hyp0f1_jet, log_scaled_hyp0f1
from ..special.variates import hyp0f1_index, multinomial
from . import supports
from .base import Parametric, Shape, group_sums, membership, part_indices, unless_cancelled


class _Counts(Parametric):
    """Some or all of the counts of a Mixture Weight law."""

    support = constraints.independent(constraints.nonnegative_integer, 1)
    _fewest_parts = 1
    total_concentration: Array
    noncentrality: Array

    @property
    def _rates(self) -> tuple[Array, Array]:
        """lambda / 4 for each count in view, on a last axis, and its sum over those left out."""
        raise NotImplementedError

    def _log_prob(self, value: Array) -> Array:
        counts = jnp.moveaxis(value, 0, -1) if self.event_shape else value[..., None]
        b, (rate, hidden) = self.total_concentration, self._rates
        terms = counts * jnp.log(jnp.where(counts == 0, 1, rate)) - log_gamma(counts + 1)
        count, total_rate = counts.sum(-1), rate.sum(-1) + hidden
        log_rising = log_rising_excess(b + 1, count) + count * jnp.log1p(b)
        value = terms.sum(-1) - log_rising + self._log_hidden(b + count)
        typical_count = total_rate / (b + jnp.sqrt(total_rate))
        magnitude = typical_count * jnp.log1p(b + typical_count)
        return unless_cancelled(value - log_scaled_hyp0f1(b, total_rate), magnitude)

    def _log_hidden(self, b: Array) -> Array:
        """log(b 0F1(b; z)) for the rate z of the counts left out."""
        return log_scaled_hyp0f1(b, self._rates[1])

    def _sample(self, key: Array, shape: Shape) -> Array:
        rate, hidden = self._rates
        rate = jnp.concatenate(
            [
                jnp.broadcast_to(x, self.batch_shape + x.shape[-1:])
                for x in (rate, hidden[..., None])
            ],
            -1,
        )
        first, second = random.split(key)
        total = hyp0f1_index(first, self.total_concentration, rate.sum(-1), shape)
        counts = jnp.moveaxis(multinomial(second, total, jnp.moveaxis(rate, -1, 0))[:-1], 0, -1)
        # Integers have no NaN; -1 is outside the support, as in JAX's own samplers.
        integer = jnp.result_type(int)
        counts = jnp.where(counts < float(jnp.iinfo(integer).max), counts, -1).astype(integer)
        return counts.reshape(shape + self.event_shape)

    def _mean_and_covariance(self) -> tuple[Array, Array]:
        # The cumulants are derivatives of log 0F1 in the logs of the rates.
        rate, hidden = self._rates
        jet = hyp0f1_jet(2, self.total_concentration, rate.sum(-1) + hidden, True)
        mean = rate * jet[2][..., None]
        outer = rate[..., :, None] * (rate * jet[5][..., None])[..., None, :]
        return mean, outer + mean[..., None] * jnp.eye(mean.shape[-1], dtype=mean.dtype)

    @property
    def mean(self) -> Array:
        """E N_i = lambda_i 0F1(alpha+ + 1; lambda+ / 4) / (4 alpha+ 0F1(alpha+; lambda+ / 4))."""
        mean = self._compiled("_mean_and_covariance")[0]
        return mean if self.event_shape else mean[..., 0]

    @property
    def covariance_matrix(self) -> Array:
        """Cov(N_i, N_j), on the last two axes."""
        return self._compiled("_mean_and_covariance")[1]

    @property
    def variance(self) -> Array:
        """Var N_i."""
        variance = jnp.diagonal(self.covariance_matrix, axis1=-2, axis2=-1)
        return variance if self.event_shape else variance[..., 0]


class MixtureWeightMarginal(_Counts):
    """Some counts of a `MixtureWeight`; the noncentralities of the others sum to `rest`.

    The mass is prod_i (lambda_i / 4)**j_i / j_i! times F(alpha+ + j+; rest / 4) over
    F(alpha+; (lambda+ + rest) / 4), where F(b; z) = 0F1(b; z) / Gamma(b).
    """

    arg_constraints = {
        "total_concentration": constraints.positive,
        "noncentrality": supports.nonnegative_vector,
        "rest": constraints.nonnegative,
    }

    def __init__(
        self,
        total_concentration: Numeric,
        noncentrality: Numeric,
        rest: Numeric,
        *,
        validate_args: bool | None = None,
    ) -> None:
        super().__init__(total_concentration, noncentrality, rest, validate_args=validate_args)

    @property
    def _rates(self) -> tuple[Array, Array]:
        rate = self.noncentrality / 4
        return rate if self.event_shape else rate[..., None], self.rest / 4


class MixtureWeightCount(MixtureWeightMarginal):
    """One count of a `MixtureWeight`, or their total, as a scalar."""

    arg_constraints = MixtureWeightMarginal.arg_constraints | {
        "noncentrality": constraints.nonnegative
    }
    support = constraints.nonnegative_integer


class MixtureWeight(_Counts):
    """The law of the K >= 1 counts N for which a `CNcDir` is Dirichlet(alpha + N).

    With alpha+ = `total_concentration`, lambda = `noncentrality` and a plus for sums,

        P(N = j) = prod_i ((lambda_i / 4)**j_i / j_i!) / ((alpha+)_{j+} 0F1(alpha+; lambda+ / 4)).

    >>> round(float(MixtureWeight(0.5, [2, 2]).log_prob([0, 0])), 4)  # -log cosh 2
    -1.325
    """

    arg_constraints = {
        "total_concentration": constraints.positive,
        "noncentrality": supports.nonnegative_vector,
    }

    def __init__(
        self,
        total_concentration: Numeric,
        noncentrality: Numeric,
        *,
        validate_args: bool | None = None,
    ) -> None:
        super().__init__(total_concentration, noncentrality, validate_args=validate_args)

    @property
    def _rates(self) -> tuple[Array, Array]:
        return self.noncentrality / 4, jnp.zeros_like(self.total_concentration)

    def _log_hidden(self, b: Array) -> Array:
        return jnp.log(b)

    def marginal(self, indices: int | Sequence[int]) -> MixtureWeightMarginal:
        """The law of one count, as a scalar, or of a list of them; not a Mixture Weight law."""
        chosen = part_indices(indices, self.event_shape[0])
        rest = group_sums(self.noncentrality, ~np.isin(np.arange(self.event_shape[0]), chosen))
        if np.ndim(indices) == 0:
            return MixtureWeightCount(
                self.total_concentration, self.noncentrality[..., chosen[0]], rest
            )
        return MixtureWeightMarginal(
            self.total_concentration, self.noncentrality[..., chosen], rest
        )

    def aggregate(self, groups: Sequence[Sequence[int]]) -> MixtureWeight:
        """The law of the sums of the counts within `groups`, which may also just reorder them."""
        matrix = membership(groups, self.event_shape[0])
        return MixtureWeight(self.total_concentration, group_sums(self.noncentrality, matrix))

    def condition(self, indices: int | Sequence[int], values: Numeric) -> MixtureWeight:
        """The other counts, given that counts `indices` are `values`: these add to alpha+."""
        kept, values = self._split(indices, values)
        if not kept:
            raise ValueError("condition must leave at least one count")
        valid = jnp.all((values >= 0) & (values % 1 == 0), -1)
        if not_jax_tracer(valid) and not np.all(valid):
            raise ValueError(f"values must be counts; got {values}")
        added = jnp.where(valid, values.sum(-1), jnp.nan)
        return MixtureWeight(self.total_concentration + added, self.noncentrality[..., kept])

    def total(self) -> MixtureWeightCount:
        """The law of the sum of the counts: the Mixture Weight law with K = 1, as a scalar."""
        return MixtureWeightCount(self.total_concentration, self.noncentrality.sum(-1), 0)

    def given_total(self, total: Numeric) -> Any:
        """The counts given their sum: multinomial, with probabilities lambda / lambda+."""
        weights = jnp.broadcast_to(self.noncentrality, self.shape())
        # With no noncentrality the total is 0, and any probabilities will do.
        weights = jnp.where(weights.sum(-1, keepdims=True) == 0, 1, weights)
        return dist.Multinomial(total, probs=weights / weights.sum(-1, keepdims=True))
