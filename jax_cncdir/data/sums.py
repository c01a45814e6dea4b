"""Finding the columns, or the rows, that sum to a constant."""

from __future__ import annotations

import numpy as np

from .totals import whole_of

# Sums are constant if they vary this little, both beside their size and beside their columns.
_OF_TOTAL, _OF_COLUMNS = 0.025, 0.25
# Leaves room for a mistyped sample, or a column of means.
_NEARLY_ALL = 0.9


def _variation(x: np.ndarray) -> np.ndarray:
    """A spread along the first axis that a few bad rows do not move."""
    return np.quantile(
        np.abs(x - np.median(x, axis=0)), 0.75, axis=0, method="lower" if len(x) > 4 else "higher"
    )


def constant_sum(x: np.ndarray) -> list[int]:
    """The columns whose sum is most nearly constant, or none if no sum is."""
    count, spread = x.shape[1], _variation(x)

    def misfit(chosen: frozenset[int]) -> float:
        if len(chosen) < 2:
            return np.inf
        total = x[:, sorted(chosen)].sum(axis=1)
        own, middle = float(_variation(total)), float(np.median(total))
        relative = own / max(float(np.linalg.norm(spread[sorted(chosen)])), 1e-300)
        return (
            round(relative, 9)
            if middle > 0 and own <= _OF_TOTAL * middle and relative <= _OF_COLUMNS
            else np.inf
        )

    # Parts usually stand together, with other columns at the ends. Where they do not, the weights
    # that best make each row sum to one pick them out.
    ends = range(min(count, 12))
    trials = [frozenset(range(i, count - j)) for i in ends for j in ends]
    for rows in (x, x[: len(x) // 2], x[len(x) // 2 :]):
        weights = np.linalg.lstsq(rows, np.ones(len(rows)))[0]
        order = np.argsort(-weights).tolist()
        trials += [frozenset(order[:size]) for size in range(2, count + 1)]
    best = min(trials, key=lambda chosen: (misfit(chosen), -len(chosen)))
    if misfit(best) == np.inf:
        return []
    # A trace part hardly changes the spread of the sum, so keep one that brings it to its total.
    for j in sorted(set(range(count)) - best, key=lambda j: -np.median(x[:, j])):
        gaps = [
            min(np.mean(np.abs(x[:, sorted(c)].sum(axis=1) / t - 1)) for t in (1, 100))
            for c in (best, best | {j})
        ]
        if gaps[1] < min(gaps[0], _OF_TOTAL):
            best |= {j}
    return sorted(best)


def common_total(x: np.ndarray) -> float | None:
    """The sum that nearly all rows have, if there is one."""
    totals = x.sum(axis=1)
    usual = float(np.median(totals))
    agreeing = np.mean(np.abs(totals - usual) <= _OF_TOTAL * usual)
    return usual if usual > 0 and agreeing >= _NEARLY_ALL else None


def total_of_columns(x: np.ndarray) -> float | None:
    """The sum that the columns share, as they do when each is a sample."""
    rows, columns = x.shape
    if min(rows, columns) < 2:
        return None
    if total := common_total(x.T):
        # Two or three long columns agree by chance whenever their means do.
        return total if whole_of(total) or columns > rows else None
    # Some rows may be covariates. Only with columns to spare is a sum of the others no accident.
    if columns > 2 * rows + 4 and (parts := constant_sum(x.T)):
        total = common_total(x[parts].T)
        return total if total and whole_of(total) else None
    return None
