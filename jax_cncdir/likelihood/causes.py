"""What in a regression's data leaves coefficients without an estimate, in words."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..data.covariates import Factor
from ..data.notices import listing
from ..models.problem import Problem

# A law with a parameter beyond this is narrower than any data are recorded.
HUGE = 1e7
# No covariate that matters makes one row's parameter this many times that of the middle row.
_TOWERING = 1e4
# With fewer recorded numbers than this for each coefficient, the size of the model is suspect.
_NUMBERS_EACH = 3


def _sizes(problem: Problem, theta: np.ndarray) -> np.ndarray:
    """The largest parameter of each row's law."""
    values = problem.form.law_parameters(problem.family, problem.values_at(theta))
    return np.max([abs(v).reshape(len(problem.data.x), -1).max(axis=1) for v in values], axis=0)


def spike_rows(problem: Problem, theta: np.ndarray) -> np.ndarray:
    """The rows whose law has collapsed onto a point."""
    return np.flatnonzero(_sizes(problem, theta) > HUGE)


def rests_on_ties(problem: Problem, theta: np.ndarray) -> bool:
    """Whether the law is far narrower on some tied rows than on others, as on a spike's flank."""
    x = problem.data.x
    if len(np.unique(x[:, 0])) == len(x):
        return False
    sizes = _sizes(problem, theta)
    towers = sizes.max() > max(HUGE, _TOWERING * np.median(sizes))
    return bool(towers and (x == x[np.argmax(sizes)]).all(axis=1).sum() > 1)


def describe_spike(problem: Problem, rows: np.ndarray) -> str:
    """Why the likelihood is unbounded, for the rows of `spike_rows`."""
    assert problem.covariates is not None
    x, names = problem.data.x[rows], listing(problem.covariates.frame.index[rows], 6)
    if len(rows) == 1:
        return f"the law can collapse onto row {names} alone"
    if np.ptp(x, axis=0).max() == 0:
        at = listing(f"{share:.4g}" for share in x[0])
        return f"the law can collapse onto rows {names}, which are tied at ({at})"
    return f"the law can collapse onto rows {names}, which the coefficients fit exactly"


def weak_data(problem: Problem, converged: bool) -> Iterator[str]:
    """Sentences on levels with one row, on separation, and on too many coefficients."""
    assert problem.covariates is not None
    frame, parts = problem.covariates.frame, problem.data.parts
    zeros = {parts[j]: problem.data.x[:, j] == 0 for j in np.flatnonzero(~problem.data.x.all(0))}
    for name in dict.fromkeys(v for design in problem.designs for v in design.source.variables):
        if not isinstance(problem.covariates.kinds[name], Factor):
            for part, zero in zeros.items():
                off, on = frame[name].to_numpy()[zero], frame[name].to_numpy()[~zero]
                if not converged and len(on) and (off.max() <= on.min() or off.min() >= on.max()):
                    yield f"Separation: {name!r} alone tells in which rows {part!r} is zero."
            continue
        codes, levels = frame[name].factorize()
        counts = np.bincount(codes)
        if alone := listing(map(repr, levels[counts == 1].tolist()), 6):
            yield (
                f"In {name!r}, there is only one row at level {alone}, too few to estimate its "
                "spread or check its coefficients; merge it with another."
            )
        for part, zero in zeros.items():
            if empty := listing(map(repr, levels[np.bincount(codes, zero) == counts].tolist()), 6):
                yield (
                    f"Separation: {part!r} is zero in every row at level {empty} of {name!r}, so "
                    "its coefficients there have no finite estimate."
                )
    rows, free = len(frame), int(problem.free.sum())
    if not converged and rows * (len(parts) - 1) < _NUMBERS_EACH * free:
        yield f"There are {free} coefficients for only {rows} rows; use fewer terms."
