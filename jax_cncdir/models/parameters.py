"""The named parameters of a model: their domains, their links, and their place in a flat vector."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpyro.distributions import constraints

from ..special.arrays import Numeric

# Below exp(-40) a parameter is zero to the likelihood, and soon to the arithmetic.
LOWEST_LOG = -40.0


@dataclass(frozen=True)
class Parameter:
    """What a form or a record estimates. A `Model` fills in `columns` and `start`."""

    name: str
    event: tuple[int, ...]
    """(K,) if there is one for each part, and otherwise ()."""
    domain: Any
    """NumPyro's constraint on one element."""
    columns: int = 0
    """Columns of its design matrix; 0 if it is the same for every row."""
    start: int = 0

    @property
    def signed(self) -> bool:
        """Whether it takes any real value, and so has an identity link and not a log link."""
        return self.domain is constraints.real

    @property
    def shape(self) -> tuple[int, ...]:
        return ((self.columns,) if self.columns else ()) + self.event

    @property
    def span(self) -> slice:
        """Where its numbers lie in the flat vector."""
        return slice(self.start, self.start + max(self.columns, 1) * max(self.event, default=1))

    def lower(self, floor: float) -> float:
        """The bound of what the flat vector holds, where a positive parameter stops at `floor`."""
        if self.columns or self.signed:
            return -np.inf
        return floor if self.domain is constraints.positive else 0.0

    def unlink(self, linear: Numeric) -> Numeric:
        """The parameter at a linear predictor, in NumPy or JAX."""
        xp = linear.__array_namespace__()
        return linear if self.signed else xp.exp(xp.maximum(linear, LOWEST_LOG))

    def parse(self, given: Any, role: str) -> np.ndarray:
        """A user's value, with NaN where an element is left free."""
        try:
            value = np.array(given, dtype=float)
        except (TypeError, ValueError):
            raise ValueError(
                f"{role} {self.name} must be numbers, with None where free; got {given!r}"
            ) from None
        if value.shape not in ((), self.event):
            wanted = f"one number or a list of {self.event[0]}" if self.event else "one number"
            raise ValueError(f"{role} {self.name} must be {wanted}; got {given!r}")
        known = value[~np.isnan(value)]
        if not (np.isfinite(known).all() and (self.signed or np.all(self.domain(known)))):
            raise ValueError(f"{role} {self.name} {given!r} is outside the parameter's domain")
        return value
