"""From problems to verdicts."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..models.problem import Problem
from ..models.starts import default_starts
from .convergence import Verdict, judge, no_estimate
from .searches import Solver, maximise_each


def solve(problem: Problem, extra_starts: Sequence[np.ndarray] = ()) -> Verdict:
    """Fit one problem, or raise if its data rule an estimate out."""
    if obstacle := problem.obstacle():
        raise ValueError(obstacle)
    starts = np.array([*default_starts(problem), *extra_starts])
    return judge(
        problem,
        Solver.of(problem).maximise(starts if problem.free.any() else starts[:1], problem.free),
    )


def solve_all(
    problems: Sequence[Problem],
    extra_starts: np.ndarray | None = None,
    advance: Callable[[int], Any] = lambda _: None,
) -> list[Verdict]:
    """Fit problems that differ only in their data, each with its row of `extra_starts` too."""
    obstacles = [problem.obstacle() for problem in problems]
    verdicts = {
        i: no_estimate(problems[i], f"No estimate: {why}.")
        for i, why in enumerate(obstacles)
        if why
    }
    advance(len(verdicts))
    if good := [i for i, why in enumerate(obstacles) if not why]:
        starts = np.array([default_starts(problems[i]) for i in good])
        if extra_starts is not None:
            extra = extra_starts[good, None]
            starts = np.concatenate(
                [starts, np.where(np.isnan(extra), starts[:, :1], extra)], axis=1
            )
        found = maximise_each([problems[i] for i in good], starts, advance)
        verdicts |= {i: judge(problems[i], found(j)) for j, i in enumerate(good)}
    return [verdicts[i] for i in range(len(problems))]
