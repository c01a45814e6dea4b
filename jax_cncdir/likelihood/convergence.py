"""Whether an optimum is a maximum, which elements are on the boundary, and the covariance."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..models.problem import Problem
from .causes import describe_spike, rests_on_ties, spike_rows, weak_data
from .certificate import LARGE, NAMED, STILL_MOVING, Curvature, certify
from .optimum import Optimum

# Less information than this along a direction of coefficients: a standard error over 300.
_RECEDING = 1e-5
# An element whose squared loading on such a direction is above this loses its standard error.
_INVOLVED = 1e-6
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


def _receding(
    problem: Problem, theta: np.ndarray, curvature: Curvature
) -> tuple[Curvature, np.ndarray]:
    """The curvature less the directions that recede, and the reported elements that move in them.

    Through a link, a parameter reaches its bound only as its coefficients recede without end.
    """
    values, vectors = curvature
    receding = np.abs(values) < _RECEDING
    if receding.any():
        receding &= np.square(vectors[problem.model.can_recede]).sum(axis=0) > 1 - NAMED
    if not receding.any() or len(spike_rows(problem, theta)):
        return curvature, np.zeros(len(theta), bool)
    to_terms = problem.naming.to_terms
    loading = np.square(to_terms @ vectors[:, receding]).sum(axis=1)
    return curvature.without(receding), loading > _INVOLVED * np.square(to_terms).sum(axis=1)


def judge(problem: Problem, found: Optimum) -> Verdict:
    """Check the first- and second-order conditions, and invert the observed information."""
    model, naming, free = problem.model, problem.naming, problem.free
    if not np.isfinite(found.value) or not np.isfinite(found.hessian[free][:, free]).all():
        advice = "Check the fixed values" + ("." if problem.designs else ", or pass start=.")
        return no_estimate(problem, f"The likelihood is not finite at any start. {advice}")
    theta, inward = _on_bounds(problem, found.theta)
    inner = free & (inward == 0)
    scale = np.where(model.own_scale, 1 + np.abs(theta), 1)
    gradient, information = found.gradient * scale, -found.hessian * scale * scale[:, None]
    curvature, receding = _receding(problem, theta, Curvature.of(information, inner))
    at_boundary = free & (~inner | receding)

    certificate = certify(
        np.where(free, gradient, 0), information, curvature, inward, float(found.noise)
    )
    moving = (np.abs(certificate.step) > STILL_MOVING) | certificate.flat.any()
    certificate = certificate._replace(growing=inner & (np.abs(theta) > LARGE) & moving)
    advice = "Fix some elements with fixed=, try a simpler family, or " + (
        "use fewer terms." if problem.designs else "pass start=."
    )
    converged = certificate.holds
    message = certificate.message(naming.labels, at_boundary, float(found.steps), advice)
    if not free.any():
        message = "Every parameter is fixed, so there was nothing to estimate."

    rows, weight = problem.totals
    root = certificate.root * (scale[:, None] * np.sqrt(rows / weight) if converged else np.nan)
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

    def is_regular(end: Verdict) -> bool:
        return end.converged and not rests_on_ties(problem, end.theta)

    if not is_regular(verdict) and len(spike := spike_rows(problem, verdict.theta)):
        others = (judge(problem, ends.at(i)) for i in order[1:])
        unbounded = f"the likelihood is unbounded, since {describe_spike(problem, spike)}."
        if lower := next(filter(is_regular, others), None):
            verdict = lower
            notes.append(f"This is the best regular maximum; beside it {unbounded}")
        else:
            message = f"Not converged: {unbounded} Use fewer terms, or a simpler family."
            verdict = no_estimate(problem, message)._replace(
                theta=verdict.theta, log_likelihood=verdict.log_likelihood
            )
    notes += weak_data(problem, verdict.converged and not verdict.at_boundary.any())
    return verdict._replace(message=" ".join([verdict.message, *notes]))
