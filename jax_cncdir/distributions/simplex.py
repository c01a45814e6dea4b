"""What the families on the simplex share: the form of the density, moments and closure."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from functools import singledispatch
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.util import not_jax_tracer

from ..special.arrays import Numeric, sum_leading
from . import supports
from .base import NotClosedError, Shape, membership, part_indices, unless_cancelled
from .moments import FixedSum
from .powers import log_core, log_line_core, log_powers


@singledispatch
def first_part(joint: SimplexDistribution) -> Any:
    """The law on (0, 1) of the first of two parts. Each such law registers itself here."""
    raise NotImplementedError(f"{type(joint).__name__} has no marginal law registered")


def align(x: Array, *vectors: Array) -> list[Array]:
    """Give x, whose parts are first, and parameters, whose parts are last, the layout of x."""
    arrays = [x, *(jnp.moveaxis(v, -1, 0) for v in vectors)]
    rank = max(a.ndim for a in arrays)
    return [a.reshape(a.shape[:1] + (1,) * (rank - a.ndim) + a.shape[1:]) for a in arrays]


def inside_unit_interval(x: Array) -> Array:
    """Move what has rounded to 0 or 1 just inside, where every density is finite."""
    info = jnp.finfo(x.dtype)
    return jnp.clip(x, info.tiny, 1 - info.epsneg)


class SimplexDistribution(FixedSum):
    """A density prod x_i**(concentration_i - 1) times a smooth kernel, on K >= 2 parts.

    A family gives `_log_kernel`, `_log_sample`, `_moment`, `_mean_and_products` and
    `_aggregate`; see docs/extending.md.
    """

    support = supports.simplex
    concentration: Array
    symbols: ClassVar[dict[str, str]] = {"concentration": "alpha"}
    """The paper's name for each parameter."""
    _summed_log_kernel: Callable[..., Array] | None = None
    """Optional, for faster fits: given a `Fold` and its total weight, the weighted sum of
    `_log_kernel` over its rows. It has no batch, and needs only two derivatives."""

    def _log_kernel(self, x: Array) -> Array:
        """The log density less the power terms. The parts are on the first axis of x."""
        raise NotImplementedError

    def _log_perturbation(self, x: Array) -> Array:
        """Optional, beside `_log_kernel`, for accuracy at large shapes: the log density less
        `log_core`."""
        raise NotImplementedError

    def _perturbation_size(self) -> Array | float:
        """The size of the terms that cancel in `_log_perturbation`."""
        return 0.0

    @classmethod
    def _has_perturbation(cls) -> bool:
        # One that is inherited does not match a new kernel.
        owner = next(base for base in cls.__mro__ if "_log_kernel" in vars(base))
        return "_log_perturbation" in vars(owner)

    def _log_sample(self, key: Array, shape: Shape) -> Array:
        """Logs of draws, up to a constant in each, with the parts on the first axis."""
        raise NotImplementedError

    def _moment(self, orders: tuple[int, ...]) -> Array:
        raise NotImplementedError

    def _aggregate(self, matrix: np.ndarray) -> SimplexDistribution:
        """The law of the sums within groups; leading axes of `matrix` become batch axes."""
        raise NotImplementedError

    def _condition(self, kept: list[int], remainder: Array) -> SimplexDistribution:
        raise NotClosedError(f"{type(self).__name__} is not closed under conditioning")

    def _magnitude(self) -> Array:
        """The size of the terms that cancel between the powers and `_log_kernel`."""
        total = self.concentration.sum(-1)
        return total * jnp.log1p(total) + self._perturbation_size()

    def _trusted(self, log_density: Array) -> Array:
        return unless_cancelled(log_density, self._magnitude())

    def _trusted_with_core(self, log_density: Array) -> Array:
        # One rounding of x moves the core by as much, a standard deviation from its peak.
        size = jnp.sqrt(self.concentration.sum(-1))
        return unless_cancelled(log_density, size + self._perturbation_size())

    def _log_interior(self, x: Array) -> Array:
        """The log density where no part is zero."""
        x, concentration = align(x, self.concentration)
        return self._trusted(sum_leading((concentration - 1) * jnp.log(x)) + self._log_kernel(x))

    def _log_prob(self, value: Array) -> Array:
        x, concentration = align(value, self.concentration)
        if self._has_perturbation():
            return self._trusted_with_core(log_core(concentration, x) + self._log_perturbation(x))
        return self._trusted(log_powers(concentration, x) + self._log_kernel(x))

    def _log_line_density(self, log_x: Array) -> Array:
        """log(density prod x): that of the log ratios, also where parts would underflow."""
        log_x, concentration = align(log_x, self.concentration)
        if self._has_perturbation():
            return log_line_core(concentration, log_x) + self._log_perturbation(jnp.exp(log_x))
        return sum_leading(concentration * log_x) + self._log_kernel(jnp.exp(log_x))

    def _sample(self, key: Array, shape: Shape) -> Array:
        logs = self._log_sample(key, shape)
        weights = jnp.exp(logs - jax.lax.stop_gradient(jnp.max(logs, axis=0)))
        return jnp.moveaxis(inside_unit_interval(weights / sum_leading(weights)), 0, -1)

    def _spread(self, x: Array, shape: Shape) -> Array:
        """A vector parameter at the shape of the draws, with the parts first."""
        return jnp.moveaxis(jnp.broadcast_to(x, shape + x.shape[-1:]), -1, 0)

    def _vertex_density(self) -> Array:
        parts = self.event_shape[0]
        vertices = jnp.eye(parts, dtype=self.concentration.dtype)
        vertices = vertices.reshape(parts, parts, *(1,) * len(self.batch_shape))
        return jnp.moveaxis(jnp.exp(self._log_prob(vertices)), 0, -1)

    def moment(self, orders: Sequence[int]) -> Array:
        """The mixed raw moment E prod_i X_i**orders_i, for K static integers.

        >>> from jax_cncdir import Dirichlet
        >>> round(float(Dirichlet([1, 1, 1]).moment([1, 1, 0])), 4)
        0.0833
        """
        listed = np.asarray(orders)
        if listed.shape != self.event_shape or np.any(listed < 0) or np.any(listed % 1 != 0):
            raise ValueError(
                f"orders must be {self.event_shape[0]} integers, none negative; got {orders}"
            )
        return self._compiled("_moment", tuple(listed.astype(int).tolist()))

    def vertex_density(self) -> Array:
        """The limit of the density at each vertex, along straight lines.

        With s the sum of (concentration - 1) over the other parts, it is 0 if s > 0 and infinite
        if s < 0. If s = 0 it is finite when those shapes are all 1, and NaN (no limit) otherwise.

        >>> from jax_cncdir import Dirichlet
        >>> Dirichlet([2, 1, 1]).vertex_density().round(3).tolist()
        [6.0, 0.0, 0.0]
        """
        return self._compiled("_vertex_density")

    def aggregate(self, groups: Sequence[Sequence[int]]) -> SimplexDistribution:
        """The law of the sums of the parts within `groups`, which may also just reorder them.

        >>> from jax_cncdir import CNcDir
        >>> CNcDir([1, 2, 3], [4, 5, 6]).aggregate([[0, 2], [1]])
        CNcDir(concentration=[4. 2.], noncentrality=[10.  5.])
        """
        matrix = membership(groups, self.event_shape[0])
        if len(matrix) < 2:
            raise ValueError("aggregate needs at least two groups: the sum of all parts is 1")
        return self._aggregate(matrix)

    def _marginal(self, chosen: np.ndarray) -> Any:
        """The law of the sum of the parts that the last axis of the mask `chosen` picks."""
        return first_part(self._aggregate(np.stack([chosen, ~chosen], axis=-2)))

    def _all_marginals(self) -> list[Any]:
        """Laws on (0, 1) whose last batch axes, joined, run over the parts."""
        return [self._marginal(np.eye(self.event_shape[0], dtype=bool))]

    def _by_part(self, f: Callable[[Any, Array], Array], x: Array) -> Array:
        """f(marginal law, values) for each part on the last axis of x."""
        laws = self._all_marginals()
        pieces = jnp.split(x, np.cumsum([law.batch_shape[-1] for law in laws])[:-1], axis=-1)
        return jnp.concatenate(
            [f(law, values) for law, values in zip(laws, pieces, strict=True)], axis=-1
        )

    def marginal(self, i: int) -> Any:
        """The law of part i on (0, 1), with `cdf` and `icdf`.

        >>> from jax_cncdir import CNcDir
        >>> CNcDir([1, 2, 3], [4, 5, 6]).marginal(0)
        CDNcB(concentration1=1.0, concentration0=5.0, noncentrality1=4.0, noncentrality0=11.0)
        """
        parts = self.event_shape[0]
        return self._marginal(np.arange(parts) == part_indices(operator.index(i), parts)[0])

    def condition(self, indices: int | Sequence[int], values: Numeric) -> SimplexDistribution:
        """The other parts, divided by their sum, given that parts `indices` are `values`.

        >>> from jax_cncdir import CNcDir
        >>> CNcDir([1, 2, 3], [4, 8, 6]).condition([0], [0.5])
        CNcDir(concentration=[2. 3.], noncentrality=[4. 3.])
        """
        kept, values = self._split(indices, values)
        if len(kept) < 2:
            raise ValueError("condition must leave at least two parts: a single one is determined")
        remainder = 1 - values.sum(-1)
        valid = jnp.all(values >= 0, -1) & (remainder > 0)
        if not_jax_tracer(valid) and not np.all(valid):
            raise ValueError(
                f"values must not be negative, and must sum to less than 1; got {values}"
            )
        return self._condition(kept, jnp.where(valid, remainder, jnp.nan))

    def multinomial(self, total_count: Numeric) -> Any:
        """The law of `total_count` items counted by part, when their shares follow this law.

        >>> from jax_cncdir import Dirichlet
        >>> round(float(Dirichlet([1, 1]).multinomial(4).log_prob([1, 3])), 4)  # -log 5
        -1.6094
        """
        from .counts import counts_of  # It imports the families, which import this module.

        return counts_of(self, total_count)

    def with_absences(self, probs: Numeric) -> Any:
        """The law in which part j is exactly 0 with probability `probs[j]`, given that not all are.

        The parts present follow this family, with their own parameters.

        >>> from jax_cncdir import Dirichlet
        >>> Dirichlet([1, 1]).with_absences([0.2, 0]).mean.round(3).tolist()
        [0.4, 0.6]
        """
        from .absences import absences_of  # It imports the families, which import this module.

        return absences_of(self, probs)
