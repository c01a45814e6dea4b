"""Checks on counts, in an array or in the columns of a table."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from .notices import listing, notify

# Beyond this, a float no longer holds every whole number.
_LARGEST = 2.0**53


def is_mostly_whole(values: np.ndarray) -> bool:
    """Whether a column is meant as counts, though a cell or two may be mistyped."""
    finite = values[np.isfinite(values)]
    return 2 * int(np.sum(finite % 1 == 0)) > len(finite)


def counted_rows(
    x: np.ndarray, columns: Sequence[str], name_row: Callable[[int], str]
) -> np.ndarray:
    """Raise unless all are counts. Return which rows hold any, with a notice of the others."""
    with np.errstate(invalid="ignore"):
        faults = {
            "is missing": np.isnan(x),
            "is negative": x < 0,
            "is too large to be a count": x >= _LARGEST,
            "is not a whole number, so it is no count": x % 1 != 0,
        }
    for fault, bad in faults.items():
        if bad.any():
            i, j = np.argwhere(bad)[0].tolist()
            raise ValueError(f"{name_row(i)}, column {columns[j]}: {x[i, j]:.10g} {fault}")
    counted = np.asarray(x.any(axis=1))
    if not counted.any():
        raise ValueError("every row is empty: all the counts are zero")
    if not counted.all():
        empty = listing(name_row(i) for i in np.flatnonzero(~counted).tolist())
        notify(f"dropped for having no counts: {empty}")
    return counted
