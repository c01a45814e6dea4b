"""A model's form: how the estimated parameters give the law's."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from .families import Family
from .parameters import Parameter, Values


@dataclass(frozen=True)
class Form:
    """The law's own parameters are estimated. Other forms override these methods."""

    prior_scales: ClassVar[dict[str, tuple[float, float]]] = {}
    """As a family's, for the form's own parameters."""

    def parameters(self, family: Family, parts: int) -> list[Parameter]:
        return family.parameters(parts)

    def law_parameters(self, family: Family, values: Values) -> list[Any]:
        """The law's arguments, in their order."""
        return [values[name] for name in family.law.arg_constraints]

    def shares(self, values: Values) -> Any:
        """The mean, if the form gives it outright, for all sets of parts; otherwise None."""
        return None

    def starts(self, family: Family, size: np.ndarray, thorough: bool) -> list[Values]:
        """Values at which the law is close to Dirichlet(size); more if `thorough`."""
        names = family.law.arg_constraints
        return [dict(zip(names, start, strict=True)) for start in family.starts(size, thorough)]
