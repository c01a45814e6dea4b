"""Quantile residuals."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np
from scipy import special

from ..distributions import unchecked
from ..likelihood.estimates import Fit
from ..models.problem import Problem
from ..runtime.keys import as_key

# The levels nearest to 0 and 1 whose normal scores are finite.
LEVELS = (1e-300, 1 - 2.0**-53)

_marginal_cdfs = jax.jit(unchecked.marginal_cdfs)


def marginal_levels(problem: Problem, theta: np.ndarray, x: np.ndarray) -> np.ndarray:
    with jax.enable_x64(True):
        return np.asarray(_marginal_cdfs(problem.law_at(theta), x))


def censoring_bounds(problem: Problem) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The data with each 0 and 1 moved to its limit, and where those were."""
    x, limits = problem.data.x, problem.limits
    zero = x == 0
    whole = ~zero & (zero.sum(axis=1, keepdims=True) == x.shape[1] - 1)
    return np.where(zero, limits, np.where(whole, 1 - (zero @ limits)[:, None], x)), zero, whole


def spread_censored(
    levels: np.ndarray, zero: np.ndarray, whole: np.ndarray, place: Any
) -> np.ndarray:
    levels = np.where(zero, place * levels, np.where(whole, levels + place * (1 - levels), levels))
    return np.clip(levels, *LEVELS)


def quantile_residuals(fit: Fit, *, key: Any = None) -> np.ndarray:
    """Phi^-1(F_j(x_ij)) for each row i and part j, where F_j is the part's fitted marginal law.

    If the model is right, each column is standard normal. The columns are not independent, since
    the parts sum to one. A zero gets a random level below that of its detection limit.

    >>> import jax_cncdir as cd
    >>> quantile_residuals(cd.fit(cd.Dirichlet, cd.datasets.skye())).shape
    (23, 3)
    """
    x, zero, whole = censoring_bounds(fit.problem)
    place = np.asarray(jax.random.uniform(as_key(key), x.shape)) if zero.any() else 0.5
    return special.ndtri(
        spread_censored(marginal_levels(fit.problem, fit.theta, x), zero, whole, place)
    )
