"""Whether an optimum is a maximum, which elements are on the boundary, and the covariance."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..data.notices import listing
from ..models.problem import Problem
from .searches import Optimum

# The most that one more Newton step may promise to add to the log-likelihood.
_GAIN = 1e-7
# Less information than this along a direction of log-link coefficients: a standard error over 300.
_RECEDING = 1e-5
# Shapes at or below this are at their floor, in any model.
_FLOOR = 1e-6


class Verdict(NamedTuple):
    """Arrays run over the reported elements, fixed ones included."""

    theta: np.ndarray
    log_likelihood: float
    covariance: np.ndarray
    at_boundary: np.ndarray
    converged: bool
    message: str

    def require_converged(self, purpose: str) -> None:
        if not self.converged:
            raise ValueError(f"{purpose} needs a fit that converged. {self.message}")


def no_estimate(problem: Problem, message: str) -> Verdict:
    """The verdict on a problem that has no result."""
    size = problem.model.size
    return Verdict(
        np.where(problem.free, np.nan, problem.held),
        np.nan,
        np.full((size, size), np.nan),
        np.zeros(size, bool),
        False,
        message,
    )


def judge(problem: Problem, found: Optimum) -> Verdict:
    """Check the first- and second-order conditions, and invert the observed information."""
    model, theta, free = problem.model, found.theta, problem.free
    if not np.isfinite(found.value) or not np.isfinite(found.hessian[np.ix_(free, free)]).all():
        return no_estimate(
            problem,
            "The likelihood is not finite at any start. Check the fixed values, or pass start=.",
        )
    lower = model.lower
    pinned = free & (theta <= np.where(lower > 0, _FLOOR, lower))
    inner = free & ~pinned
    scale = np.where(model.own_scale, 1 + np.abs(theta), 1)
    gradient, information = found.gradient * scale, -found.hessian * scale * scale[:, None]
    values, packed = np.linalg.eigh(information[np.ix_(inner, inner)])
    vectors = np.zeros((model.size, len(values)))
    vectors[inner] = packed

    # Through a log link, a parameter reaches zero only as its coefficients recede without end.
    receding = (np.abs(values) < _RECEDING) & (
        np.square(vectors[model.log_link]).sum(axis=0) > 0.99
    )
    if receding.any() and max(np.max(np.abs(v)) for v in problem.values_at(theta).values()) > 1e7:
        receding[:] = False
    loading = np.square(problem.to_terms @ vectors[:, receding]).sum(axis=1)
    at_boundary = pinned | (free & (loading > 1e-6 * np.square(problem.to_terms).sum(axis=1)))
    values, vectors = values[~receding], vectors[:, ~receding]

    def names(mask: np.ndarray) -> str:
        return listing(np.array(problem.labels)[mask])

    tolerance = max(_GAIN, 10 * float(found.noise))
    flat = values <= 1e-13 * np.max(values, initial=0)
    inverse = (vectors[:, ~flat] / values[~flat]) @ vectors[:, ~flat].T
    step = inverse @ np.where(inner, gradient, 0)
    # What is left to gain by moving one element off its bound.
    inward = (
        pinned
        & (gradient > 0)
        & (gradient**2 > tolerance * np.maximum(np.abs(np.diag(information)), gradient))
    )
    advice = "Fix some elements with fixed=, try a simpler family, or pass start=."
    if (growing := inner & (np.abs(theta) > 1e5) & ((np.abs(step) > 1e-3) | flat.any())).any():
        message = (
            f"Not converged: the likelihood keeps rising as {names(growing)} grow without bound, "
            f"so it may have no maximum. {advice}"
        )
    elif flat.any():
        along = np.square(vectors[:, flat]).sum(axis=1) > 0.01
        message = (
            f"Not converged: the likelihood is flat or curves upward along {names(along)}, which "
            f"the data do not determine. {advice}"
        )
    elif step @ gradient > 2 * tolerance or np.max(np.abs(step), initial=0) > 1e-2 or inward.any():
        along = inward | (np.abs(step) >= 0.3 * np.max(np.abs(step)))
        message = (
            f"Not converged after {found.steps:.0f} steps: the likelihood still rises along "
            f"{names(along & free)}. {advice}"
        )
    elif not free.any():
        message = "Every parameter is fixed, so there was nothing to estimate."
    else:
        message = "Converged: the gradient vanishes and the information is positive definite."
        if at_boundary.any():
            message = (
                f"Converged to a maximum on the boundary, at {names(at_boundary)}. These have no "
                "standard error; the other standard errors treat them as fixed."
            )
    converged = not message.startswith("Not")

    rows, weight = problem.totals
    jacobian = problem.to_terms * scale / np.where(problem.logged & inner, theta, 1)
    covariance = jacobian @ inverse @ jacobian.T * (rows / weight)
    known = free & ~at_boundary & converged
    covariance = np.where(known & known[:, None], (covariance + covariance.T) / 2, np.nan)
    return Verdict(
        theta, float(found.value) * weight / rows, covariance, at_boundary, converged, message
    )
