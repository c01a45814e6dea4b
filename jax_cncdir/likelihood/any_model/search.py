"""From starts to the best peak: L-BFGS in unconstrained space, then Newton's steps between bounds.

Log space only drifts toward a noncentrality or a weight of 0. Newton's steps land on it, and leave
a bound that L-BFGS drifted to in error.
"""

from __future__ import annotations

from collections.abc import Iterator

import jax
import numpy as np

from ...data.notices import listing
from ..newton import Point, Region, maximise_together
from .peaks import Peak, failure, judge
from .surface import Surface, is_finite

# A start whose likelihood is not finite is drawn in toward the initial values, by these shares.
_SPREADS = (1.0, 0.1, 0.01, 1e-4)
# Newton's first step may be so many standard errors long; at most the second, times 1 + |theta|.
_REACH, _FARTHEST = 100.0, 1e3
# A coordinate is put on its bound from within so many standard errors, and that share of its unit.
_SNAP_ERRORS, _SNAP_SHARE = 1e-4, 1e-3
# A second search begins with what was on a bound this share of its unit inside.
_INSIDE = 0.1
# Log-likelihoods within the first are tied. Newton's steps rarely add the second to L-BFGS.
_TIED, _WITHIN_REACH = 1e-6, 20.0


def _starts(surface: Surface, count: int, key: jax.Array) -> Iterator[Point]:
    """The initial values and seeded points around them, where the likelihood is finite."""
    centre = surface.survey.start
    if is_finite(surface.first):
        yield surface.first
    generator = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    spread = np.where(surface.layout.bounded, 1, np.maximum(np.abs(centre) / 2, 1))
    for offset in spread * generator.normal(size=(count - 1, len(centre))):
        points = (surface.unconstrained_point(centre + share * offset) for share in _SPREADS)
        if (point := next(filter(is_finite, points), None)) is not None:
            yield point


def _newton(surface: Surface, first: Point, free: np.ndarray) -> tuple[Point, int]:
    """Steps are measured from `first`, in units that its curvature suggests."""
    origin, lower, upper = first.theta, surface.lower, surface.upper
    farthest = np.where(surface.layout.bounded, 1, _FARTHEST) * (1 + np.abs(origin))
    unit = np.minimum(_REACH / np.sqrt(np.abs(np.diag(first.hessian))), farthest)
    region = Region(free, (lower - origin) / unit, (upper - origin) / unit, True)

    def theta_at(offset: np.ndarray) -> np.ndarray:
        ends = [offset <= region.lower, offset >= region.upper]
        return np.select(ends, [lower, upper], np.clip(origin + unit * offset, lower, upper))

    def evaluate(offsets: np.ndarray, _: np.ndarray) -> Point:
        at = surface.point(theta_at(offsets[0])) if offsets.any() else first
        scaled = (at.value, at.gradient * unit, at.hessian * unit * unit[:, None], at.noise)
        return Point(offsets, *(x[None] for x in scaled))

    ends, steps = maximise_together(evaluate, np.zeros((1, len(unit))), region)
    offset, value, gradient, hessian, noise = (x[0] for x in ends)
    end = Point(theta_at(offset), value, gradient / unit, hessian / unit / unit[:, None], noise)
    return end, int(steps[0])


def _snapped(surface: Surface, point: Point) -> Point:
    """Where the likelihood meets a bound level, steps stop near it and not on it."""
    distance, way_in = surface.nearest_bound(point.theta)
    near = distance * np.sqrt(np.abs(np.diag(point.hessian))) < _SNAP_ERRORS
    near &= (distance < _SNAP_SHARE * surface.unit) & (surface.inward(point.theta) == 0)
    if not near.any():
        return point
    bounds = np.where(way_in > 0, surface.lower, surface.upper)
    moved = surface.point(np.where(near, bounds, point.theta))
    return moved if is_finite(moved) and moved.value > point.value - _TIED else point


def _finish(surface: Surface, u: np.ndarray, steps: int) -> Peak | None:
    """Newton's steps from u, and the verdict; None if they cannot begin there."""
    u, free = surface.layout.pivoted(u)
    first = surface.point(np.clip(surface.layout.natural(u), surface.lower, surface.upper))
    if not is_finite(first):
        return None
    end, more = _newton(surface, first, free)
    return judge(surface, _snapped(surface, end), free, steps + more)


def _settle(surface: Surface, start: Point, u: np.ndarray, steps: int) -> Peak | None:
    """The peak beyond an end of L-BFGS. A failure gets one more search, in fresh units."""
    peak = _finish(surface, u, steps) or _finish(surface, start.theta, 0)
    if peak is None or peak.converged or peak.unbounded:
        return peak
    inside = peak.point.theta + peak.inward * _INSIDE * surface.unit
    again = _finish(surface, surface.layout.unconstrained(inside), steps)
    return _best([peak, again]) if again else peak


def _best(peaks: list[Peak]) -> Peak:
    """The highest, with ties going to one that converged."""
    return max(peaks, key=lambda peak: peak.point.value + _TIED * peak.converged)


def _why_not_finite(surface: Surface) -> str:
    first, survey = surface.first, surface.survey
    if np.isfinite(first.value):
        bad = ~np.isfinite(first.gradient + np.diag(first.hessian))
        names = np.array(surface.layout.coordinate_labels)[bad]
        return (
            f"The likelihood's derivatives in {listing(names)} are not finite at the start. Change "
            "the initial values, and look for a root, a log or a division at 0."
        )
    sums = np.asarray(surface.programs.terms(surface.numbers, survey.start)[0])
    pairs = zip(survey.terms, sums, strict=True)
    sites = listing(f"{term.name} gives {x}" for term, x in pairs if not np.isfinite(x))
    return (
        f"The likelihood is not finite at the start: site {sites}. Look for data that are missing "
        "or outside the support, and check the initial values and constraints of "
        f"{listing(surface.layout.sites)}."
    )


def maximise(surface: Surface, num_starts: int, key: jax.Array) -> Peak:
    """The highest peak. Spikes, where the likelihood is unbounded, are passed over."""
    ends = []
    for start in _starts(surface, num_starts, key):
        u, value, steps = surface.programs.climb(surface.numbers, *start[:3])
        ends.append((float(value), start, np.asarray(u), int(steps)))
    peaks: list[Peak] = []
    for value, start, u, steps in sorted(ends, key=lambda end: -end[0]):
        if any(peak.converged and peak.point.value > value + _WITHIN_REACH for peak in peaks):
            break
        if peak := _settle(surface, start, u, steps):
            peaks.append(peak)
    if not peaks and not is_finite(surface.first):
        return failure(surface, _why_not_finite(surface))
    if not peaks:
        names = listing(surface.layout.sites)
        return failure(surface, f"The likelihood is not finite beside the start; check {names}.")
    best, regular = _best(peaks), [peak for peak in peaks if peak.converged]
    if not (best.unbounded and regular):
        return best
    best = _best(regular)
    note = "This is the best regular maximum; from another start the likelihood was unbounded."
    return best._replace(message=f"{best.message} {note}")
