"""What the rows sum to: remainders, the common total, and the rows that miss it."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from .notices import listing, notify

# Cells that are summed at once, so that the columns are never copied whole.
_BLOCK_CELLS = 2**14
# A total this near to 1 or 100 is meant to be that.
_NEAR_WHOLE = 0.02
# A row is far if it misses by more than this and more than rounding, while most rows do neither.
FAR, _MOST = 0.03, 0.75
# Totals that differ by less than this are equal, even after a trip through float32.
_EXACT = 1e-6


def whole_of(total: float) -> int | None:
    """1 for a total of proportions, 100 for one of percentages, and otherwise None."""
    return next((whole for whole in (1, 100) if abs(total / whole - 1) <= _NEAR_WHOLE), None)


def _sums(columns: Sequence[np.ndarray]) -> Iterator[tuple[slice, np.ndarray]]:
    size = _BLOCK_CELLS // len(columns)
    for start in range(0, len(columns[0]), size):
        rows = slice(start, start + size)
        yield rows, np.column_stack([column[rows] for column in columns]).sum(axis=1)


def row_totals(columns: Sequence[np.ndarray]) -> np.ndarray:
    """The sum of each row. Counts, whose files are the most compact, get an integer type."""
    counts = all(np.all((sums % 1 == 0) & (sums < 2**31)) for _, sums in _sums(columns))
    totals = np.empty(len(columns[0]), np.int32 if counts else float)
    for rows, sums in _sums(columns):
        totals[rows] = sums
    return totals


def usual_total(columns: Sequence[np.ndarray]) -> float:
    """The median of the rows' sums."""
    return float(np.median(row_totals(columns), overwrite_input=True))


def remainder_of(columns: Sequence[np.ndarray], name_row: Callable[[int], str]) -> np.ndarray:
    """What each row lacks of 1, or of 100."""
    whole = 1 if usual_total(columns) <= 1 else 100
    totals = row_totals(columns)
    if (over := totals > whole * (1 + 1e-9)).any():
        i = int(np.argmax(over))
        raise ValueError(
            f"{name_row(i)} sums to {totals[i]:.6g}, which leaves no remainder of {whole}"
        )
    notify(f"added the remainder of {whole} as the last part")
    rest = np.subtract(whole, totals, dtype=float)
    rest[rest < 1e-12 * whole] = 0
    return rest


def far_rows(totals: np.ndarray, usual: float, rounding: float) -> np.ndarray:
    """The positions of the rows that miss a total of 1 or 100 which the others keep.

    `rounding` is the most that rounding can move a row's sum by.
    """

    def within(share: float) -> np.ndarray:
        return (totals >= usual * (1 - share)) & (totals <= usual * (1 + share))

    allowed = rounding / usual + _EXACT
    if not whole_of(usual) or within(allowed).mean() < _MOST:
        return np.empty(0, int)
    return np.flatnonzero(~within(max(allowed, FAR)))


def report_closing(
    totals: np.ndarray,
    usual: float,
    far: np.ndarray,
    name_row: Callable[[int], str],
    is_whole: bool,
) -> None:
    """Say how the rows were rescaled, and name those that were far from the others."""
    low, high = totals.min(), totals.max()
    hint = ". If they are counts, use --counts (counts=True)" if is_whole else ""
    if max(high - usual, usual - low) > _EXACT * usual:
        notify(f"closed each row to one; the rows summed to between {low:.6g} and {high:.6g}{hint}")
    elif abs(usual - 1) > _EXACT:
        units = ", as percentages" if whole_of(usual) == 100 else ""
        notify(f"closed each row to one; the rows summed to {usual:.6g}{units}{hint}")
    if len(far):
        sums = listing(f"{name_row(i)} sums to {totals[i]:.6g}" for i in far)
        notify(
            f"{sums}, while other rows sum to {usual:.6g}. That is more than rounding, so check "
            "for a typing error; such a row was closed like the others"
        )
