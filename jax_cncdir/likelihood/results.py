"""What every maximum-likelihood result has: criteria, Wald intervals and a table."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from ..models.uncertainty import require_level
from ..text import Summary, number

HEADER = ("parameter", "estimate", "std. error", "2.5%", "97.5%")


def wald_ends(estimates: np.ndarray, errors: np.ndarray, level: float) -> np.ndarray:
    """Estimate -+ z standard errors, on a new first axis."""
    require_level(level)
    half = special.ndtri((1 + level) / 2) * errors
    return np.stack([estimates - half, estimates + half])


def wald_cells(estimates: np.ndarray, errors: np.ndarray) -> list[list[str]]:
    """For each element, what follows its name under `HEADER`."""
    columns = (estimates, errors, *wald_ends(estimates, errors, 0.95))
    return [[number(x) for x in row] for row in zip(*columns, strict=True)]


class Result:
    """A maximised likelihood of `n` observations, over `dimension` free numbers."""

    params: dict[str, np.ndarray]
    std_errors: dict[str, np.ndarray]
    at_boundary: dict[str, np.ndarray]
    labels: tuple[str, ...]
    covariance: np.ndarray
    log_likelihood: float
    converged: bool
    message: str
    n: Any
    dimension: int

    @property
    def aic(self) -> Any:
        """2 k - 2 log-likelihood, for k free numbers."""
        return 2 * self.dimension - 2 * self.log_likelihood

    @property
    def bic(self) -> Any:
        """k log n - 2 log-likelihood."""
        return self.dimension * np.log(self.n) - 2 * self.log_likelihood

    def _criteria(self) -> str:
        return f"log-likelihood {self.log_likelihood:.4f}, AIC {self.aic:.2f}, BIC {self.bic:.2f}"

    def summary(self) -> Summary:
        """The estimates as a table, for a terminal or a notebook."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
