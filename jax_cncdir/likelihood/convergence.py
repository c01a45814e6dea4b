"""Whether an optimum is a maximum, which elements are on the boundary, and the covariance."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..data.notices import listing
from ..models.problem import Problem
from .causes import describe_spike, spike_rows, weak_data
from .optimum import Optimum

# The most that one more Newton step may promise to add to the log-likelihood, and its longest.
_GAIN, _LONGEST_STEP = 1e-7, 1e-2
# Less information than this along a direction of coefficients: a standard error over 300.
_RECEDING = 1e-5
# Less than this share of the largest curvature is rounding.
_FLAT = 1e-13
# An element past the first, which a Newton step would move by the second's share, is running away.
_LARGE, _STILL_MOVING = 1e5, 1e-3
# An element takes part in a direction if its squared loading is above these: to be named in a
# message, and to lose its standard error.
_NAMED, _INVOLVED = 0.01, 1e-6
# Shapes at or below this are at their floor, in any model.
_FLOOR = 1e-6
# The likelihood is level at a non-central share of 0, so searches stop this near, and not on, it.
_NO_SHARE = 1e-5


class Verdict(NamedTuple):
    """`covariance` and `at_boundary` run over the reported elements, fixed ones included."""

    theta: np.ndarray
    log_likelihood: float
    covariance: np.ndarray
    at_boundary: np.ndarray
    converged: bool
    message: str
    root: np.ndarray
    """`root @ root.T` is the covariance of theta, with what is on the boundary held there."""

    def require_converged(self, purpose: str) -> None:
        if not self.converged:
            raise ValueError(f"{purpose} needs a fit that converged. {self.message}")


def no_estimate(problem: Problem, message: str) -> Verdict:
    """The verdict on a problem that has no result."""
    unknown = np.full((problem.model.size,) * 2, np.nan)
    theta = np.where(problem.free, np.nan, problem.held)
    return Verdict(theta, np.nan, unknown, np.zeros(len(theta), bool), False, message, unknown)


def _on_bounds(problem: Problem, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Theta, and the way inward from each element's bound: 1, -1, or 0 if it is not on one."""
    model, theta = problem.model, theta.copy()
    for p in model.parameters:
        if not p.takes_formula:
            theta[p.span][problem.free[p.span] & (theta[p.span] < _NO_SHARE)] = 0
    low = theta <= np.where(model.lower > 0, _FLOOR, model.lower)
    return theta, problem.free * (low.astype(int) - (theta >= model.upper))


def judge(problem: Problem, found: Optimum) -> Verdict:
    """Check the first- and second-order conditions, and invert the observed information."""
    model, naming, free = problem.model, problem.naming, problem.free
    if not np.isfinite(found.value) or not np.isfinite(found.hessian[np.ix_(free, free)]).all():
        advice = "Check the fixed values" + ("." if problem.designs else ", or pass start=.")
        return no_estimate(problem, f"The likelihood is not finite at any start. {advice}")
    theta, inward = _on_bounds(problem, found.theta)
    inner = free & (inward == 0)
    scale = np.where(model.own_scale, 1 + np.abs(theta), 1)
    gradient, information = found.gradient * scale, -found.hessian * scale * scale[:, None]
    values, packed = np.linalg.eigh(information[np.ix_(inner, inner)])
    vectors = np.zeros((model.size, len(values)))
    vectors[inner] = packed

    # Through a link, a parameter reaches its bound only as its coefficients recede without end.
    receding = (np.abs(values) < _RECEDING) & (
        np.square(vectors[model.can_recede]).sum(axis=0) > 1 - _NAMED
    )
    if receding.any() and len(spike_rows(problem, theta)):
        receding[:] = False
    loading = np.square(naming.to_terms @ vectors[:, receding]).sum(axis=1)
    at_boundary = free & (~inner | (loading > _INVOLVED * np.square(naming.to_terms).sum(axis=1)))
    values, vectors = values[~receding], vectors[:, ~receding]

    def names(mask: np.ndarray) -> str:
        return listing(np.array(naming.labels)[mask])

    tolerance = max(_GAIN, 10 * float(found.noise))
    flat = values <= _FLAT * np.max(values, initial=0)
    root = np.zeros_like(information)
    root[:, : np.sum(~flat)] = vectors[:, ~flat] / np.sqrt(values[~flat])
    step = root @ (np.where(inner, gradient, 0) @ root)
    longest = np.max(np.abs(step), initial=0)
    # What is left to gain by moving one element off its bound.
    slope = np.where(inward != 0, inward * gradient, 0)
    leaves = (slope > 0) & (slope**2 > tolerance * np.maximum(np.abs(np.diag(information)), slope))
    growing = inner & (np.abs(theta) > _LARGE) & ((np.abs(step) > _STILL_MOVING) | flat.any())
    advice = "Fix some elements with fixed=, try a simpler family, or " + (
        "use fewer terms." if problem.designs else "pass start=."
    )
    if growing.any():
        message = (
            f"Not converged: the likelihood keeps rising as {names(growing)} grow without bound, "
            f"so it may have no maximum. {advice}"
        )
    elif flat.any():
        along = np.square(vectors[:, flat]).sum(axis=1) > _NAMED
        message = (
            f"Not converged: the likelihood is flat or curves upward along {names(along)}, which "
            f"the data do not determine. {advice}"
        )
    elif step[inner] @ gradient[inner] > 2 * tolerance or longest > _LONGEST_STEP or leaves.any():
        along = leaves | (np.abs(step) >= longest / 3)
        message = (
            f"Not converged after {found.steps:.0f} steps: the likelihood still rises along "
            f"{names(along & free)}. {advice}"
        )
    elif not free.any():
        message = "Every parameter is fixed, so there was nothing to estimate."
    elif at_boundary.any():
        message = (
            f"Converged to a maximum on the boundary, at {names(at_boundary)}. These have no "
            "standard error; the other standard errors treat them as fixed."
        )
    else:
        message = "Converged: the gradient vanishes and the information is positive definite."
    converged = not message.startswith("Not")

    rows, weight = problem.totals
    root *= scale[:, None] * np.sqrt(rows / weight) if converged else np.nan
    reported = naming.jacobian(theta, inner) @ root
    known = free & ~at_boundary
    covariance = np.where(known & known[:, None], reported @ reported.T, np.nan)
    log_likelihood = float(found.value) * weight / rows
    return Verdict(theta, log_likelihood, covariance, at_boundary, converged, message, root)


def judge_best(problem: Problem, ends: Optimum) -> Verdict:
    """The verdict on the highest end. In a regression, spikes on a few rows are passed over."""
    if not problem.designs:
        return judge(problem, ends.best())
    order = ends.order()
    verdict, notes = judge(problem, ends.at(order[0])), []
    if not verdict.converged and len(spike := spike_rows(problem, verdict.theta)):
        regular = (i for i in order if not len(spike_rows(problem, ends.theta[i])))
        lower = judge(problem, ends.at(next(regular, order[0])))
        if lower.converged:
            verdict = lower
            notes.append("This is the best regular maximum, beside a spike.")
        notes.append(f"The likelihood is unbounded, since {describe_spike(problem, spike)}.")
    notes += weak_data(problem, verdict.converged and not verdict.at_boundary.any())
    return verdict._replace(message=" ".join([verdict.message, *notes]))
