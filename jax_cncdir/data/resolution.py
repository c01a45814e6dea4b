"""How finely data were recorded, which tells rounding from error and what a zero stands for."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

_SAMPLE = 2000
# Rows that were closed after rounding stay on the grid only if they had summed to the total.
_SHARE_ON_GRID = 0.15


def sample_rows(x: np.ndarray, most: int = _SAMPLE) -> np.ndarray:
    """Up to `most` rows, evenly spread."""
    return x if len(x) <= most else x[np.linspace(0, len(x) - 1, most).astype(int)]


def sample_columns(columns: Sequence[np.ndarray], most: int = _SAMPLE) -> np.ndarray:
    """`sample_rows` of the matrix with these columns, which is never built whole."""
    return np.column_stack([sample_rows(column, most) for column in columns])


def _shares_on_grid(x: np.ndarray, steps: list[float]) -> np.ndarray:
    """For each step, the share of rows that hold only multiples of it, allowing for float32."""
    on_grid = np.ones((len(steps), len(x)), bool)
    for column in x.T:
        units = column / np.reshape(steps, (-1, 1))
        on_grid &= np.abs(units - np.rint(units)) <= 2e-7 * units
    return on_grid.mean(axis=1)


def recorded_step(x: np.ndarray) -> float | None:
    """The step of the grid that finite, non-negative values lie on, or None if there is none."""
    x = sample_rows(x)
    x = x[(x > 0).sum(axis=1) > min(1, x.shape[1] - 1)]
    if not len(x):
        return None
    largest = float(x.max())
    decimal = [10.0**-d for d in range(12) if largest * 10.0**d <= 2e5 or d == 0]
    # Counts that were divided by one total lie on multiples of the smallest.
    smallest = float(x.min(where=x > 0, initial=np.inf))
    steps = sorted([*decimal, *([smallest] if largest < 2e5 * smallest else [])], reverse=True)
    shares = _shares_on_grid(x, steps)
    # Some rows lie on a coarser grid by chance.
    fitting = np.flatnonzero(shares >= max(_SHARE_ON_GRID, 0.9 * shares.max()))
    return steps[fitting[0]] if len(fitting) else None
