"""A model's record: how a draw was written down, which gives a row's likelihood."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from ..distributions import SimplexDistribution, unchecked
from ..distributions.simplex import align
from ..special.arrays import sum_leading
from .parameters import Parameter, Values


@dataclass(frozen=True)
class Record:
    """Every share is recorded exactly. Other records override these methods."""

    shape_floor: ClassVar[float] = 1e-10
    """A shape that tends to 0 is held here."""

    def parameters(self, parts: int) -> list[Parameter]:
        """What is estimated besides the form's parameters."""
        return []

    def log_likelihoods(
        self, law: SimplexDistribution, values: Values, x: Array, limits: Array
    ) -> Array:
        """The log-likelihood of each row of x, of shape (parts, rows)."""
        return unchecked.log_interior(law, x)


class Censored(Record):
    """A zero stands for any amount below its part's limit h.

    To first order, the integral over (0, h) is h**a / a times the rest of the density at the mean
    there, h a / (a + 1). On rows without zeros this is the exact record.
    """

    # The censored term cancels log(shape), so it needs more room.
    shape_floor = 1e-6

    def log_likelihoods(
        self, law: SimplexDistribution, values: Values, x: Array, limits: Array
    ) -> Array:
        x, a, h = align(x, law.concentration, limits)
        zero = x == 0
        share = a / (a + 1)
        left = 1 - sum_leading(jnp.where(zero, h * share, 0))
        powers = jnp.where(
            zero, a * jnp.log(h) - jnp.log(a), (a - 1) * jnp.log(jnp.where(zero, 1, x))
        )
        # The other parts shrink to make room, which scales their powers and their measure.
        room = (sum_leading(jnp.where(zero, 0, a)) - 1) * jnp.log(left)
        kernel = unchecked.log_kernel(law, jnp.where(zero, h * share, x * left))
        return unchecked.trusted(law, sum_leading(powers) + room + kernel)
