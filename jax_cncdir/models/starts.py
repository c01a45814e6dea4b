"""Where searches and chains start."""

from __future__ import annotations

import numpy as np
from scipy import linalg, special

from ..runtime import devices
from .forms import Values
from .problem import Problem

# A start keeps clear of the boundary, from which a log link could not return.
_SMALLEST_VALUE, _SMALLEST_MEAN = 1e-3, 1e-6
# The moment estimate of the total shape is negative, or infinite, on some data.
_PRECISIONS = (0.05, 1e9)


def _matched_dirichlet(problem: Problem, mean: np.ndarray | None = None) -> np.ndarray:
    """Shapes with the data's mean, or a given one for each row, and their total variance."""
    x, w = problem.data.x, problem.data.weights / problem.totals[1]
    if mean is None:
        mean = devices.gather(w @ x, problem.distributed).sum(0)
    sums = [
        np.sum(w * np.sum(mean * (1 - mean), axis=-1)),
        sum(w @ (x[:, j] - mean[..., j]) ** 2 for j in range(x.shape[1])),
    ]
    spread, variance = devices.gather(sums, problem.distributed).sum(0)
    precision = np.clip(spread / max(variance, 1e-300) - 1, *_PRECISIONS)
    return np.maximum(mean, _SMALLEST_MEAN) * precision


def start_from(problem: Problem, values: Values) -> np.ndarray:
    """The theta nearest to parameter values that are given once, or for each row."""
    model, pieces = problem.model, []
    for i, p in enumerate(model.parameters):
        value = values[p.name]
        if p.columns:
            linear = value if p.signed else np.log(np.maximum(value, _SMALLEST_VALUE))
            rows = np.broadcast_to(linear, (len(problem.data.x), *p.event))
            value = problem.designs[i].project(rows)
        elif np.ndim(value) > len(p.event):
            value = np.median(value, axis=0)
        pieces.append(value)
    start = np.maximum(model.flatten(pieces), model.lower)
    return np.where(problem.free, start, np.where(model.own_scale, problem.held, 0))


def default_starts(problem: Problem) -> np.ndarray:
    """The model's starts about a matched Dirichlet, with and without covariates."""
    model, x = problem.model, problem.data.x
    starts = model.form.starts(model.family, _matched_dirichlet(problem), False)
    if model.columns:
        basis = linalg.orth(np.column_stack([np.ones(len(x)), problem.bases]))
        logs = np.log(np.where(x > 0, x, problem.limits / 2))
        size = _matched_dirichlet(problem, special.softmax(basis @ (basis.T @ logs), axis=1))
        # With covariates, a part may be driven by its shape in some rows and by counts in others.
        starts += model.form.starts(model.family, size, True)
    return np.array([start_from(problem, values) for values in starts])
