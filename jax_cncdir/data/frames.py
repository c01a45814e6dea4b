"""From a data frame or a file to compositions that sum to one."""

from __future__ import annotations

from collections.abc import Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from . import numbers
from .notices import listing, notify
from .parts import choose_parts
from .resolution import recorded_step
from .table import read_table

if TYPE_CHECKING:
    import pandas as pd

MOST_PARTS = 200


def check_part_count(parts: int) -> None:
    """Refuse a single part, and more than the Hessian of a fit can hold."""
    if parts < 2:
        raise ValueError(
            f"a composition needs at least two parts; got {parts}. For one proportion p use the "
            "parts (p, 1 - p), which --remainder or read_compositions(remainder=True) makes"
        )
    if parts > MOST_PARTS:
        raise ValueError(
            f"there are {parts} parts, and the limit is {MOST_PARTS}; rows must be the observations"
        )


def is_frame(data: Any) -> bool:
    """Whether `data` has named columns, as pandas and Polars frames do."""
    return hasattr(data, "columns")


def as_frame(table: Any) -> pd.DataFrame:
    """A pandas frame with text column names, from any frame or a mapping of columns."""
    import pandas as pd

    if is_frame(table) and not isinstance(table, pd.DataFrame):
        table = {name: np.asarray(table[name]) for name in table.columns}
    frame = pd.DataFrame(table).rename(columns=str)
    frame.attrs = dict(getattr(table, "attrs", {}))
    if frame.columns.has_duplicates:
        raise ValueError(
            f"more than one column is named {frame.columns[frame.columns.duplicated()][0]!r}"
        )
    return frame


def name_row(frame: pd.DataFrame, i: int) -> str:
    """How messages name the row at position i."""
    return (
        f"row {i + 1} (line {frame.index[i]})"
        if frame.index.name == "line"
        else f"row {frame.index[i]}"
    )


def _numbers(column: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """A column's values, with NaN where it has none, and where it holds text."""
    if column.dtype.kind in "fiu":
        return column.to_numpy(float, na_value=np.nan), np.zeros(len(column), bool)
    absent = column.isna().to_numpy()
    cells = [
        np.nan if no else x if isinstance(x, float) else numbers.parse(str(x).strip(), ".")
        for x, no in zip(column, absent, strict=True)
    ]
    text = np.array([not isinstance(x, float) for x in cells], bool)
    return np.array([np.nan if t else x for x, t in zip(cells, text, strict=True)], float), text


def _part_values(
    frame: pd.DataFrame, parts: Sequence[str] | None, remainder: bool
) -> tuple[list[str], np.ndarray]:
    names = list(frame.columns) if parts is None else [str(name) for name in parts]
    for name in names:
        if name not in frame.columns:
            raise ValueError(
                f"there is no column {name!r}; the columns are {listing(frame.columns, 30)}"
            )
        if names.count(name) > 1:
            raise ValueError(f"part {name!r} is named twice")
    read = {name: _numbers(frame[name]) for name in names}
    if parts is None:
        numeric = {name: x for name, (x, text) in read.items() if np.isfinite(x).sum() > text.sum()}
        if not numeric:
            raise ValueError("there is no column of numbers")
        # A column of text alone is plainly a label. These others may have been meant as parts.
        doubtful = [
            name for name, (x, text) in read.items() if np.isfinite(x).any() or not text.any()
        ]
        if doubtful := [name for name in doubtful if name not in numeric]:
            notify(f"left out {listing(doubtful)}, for being empty or mostly text")
        names = choose_parts(numeric, remainder)
    check_part_count(len(names) + remainder)
    for name in names:
        x, text = read[name]
        for bad, fault in (
            (text, "is not a number"),
            (x < 0, "is negative"),
            (np.isinf(x), "is not finite"),
        ):
            if bad.any():
                i = int(np.argmax(bad))
                cell = frame[name].iloc[i]
                hint = (
                    "; write 0 there and give the limit with --detection-limit"
                    if str(cell).startswith("<")
                    else ""
                )
                raise ValueError(
                    f"{name_row(frame, i)}, column {name!r}: {str(cell)!r} {fault}{hint}"
                )
    return names, np.column_stack([read[name][0] for name in names])


def _remainder(frame: pd.DataFrame, x: np.ndarray) -> np.ndarray:
    totals = x.sum(axis=1)
    whole = 1 if np.nanmedian(totals) <= 1 else 100
    if (over := totals > whole * (1 + 1e-9)).any():
        i = int(np.argmax(over))
        raise ValueError(
            f"{name_row(frame, i)} sums to {totals[i]:.6g}, which leaves no remainder of {whole}"
        )
    notify(f"added the remainder of {whole} as the last part")
    return np.where(np.abs(whole - totals) < 1e-12 * whole, 0, whole - totals)


def _check_totals(frame: pd.DataFrame, totals: np.ndarray, step: float | None, parts: int) -> None:
    """Say how rows are closed, and refuse one that misses a total which the others keep."""
    if (totals == 0).any():
        raise ValueError(
            f"{name_row(frame, int(np.argmax(totals == 0)))} is all zeros, so it has no composition"
        )
    usual = float(np.nanmedian(totals))
    misses = np.abs(totals[~np.isnan(totals)] / usual - 1)
    rounding = parts * (step or 0) / (2 * usual) + 1e-6
    whole = next((t for t in (1, 100) if abs(usual / t - 1) <= 0.02), None)
    if whole and np.mean(misses <= rounding) >= 0.75 and misses.max() > max(rounding, 0.03):
        i = int(np.nanargmax(np.abs(totals - usual)))
        raise ValueError(
            f"{name_row(frame, i)} sums to {totals[i]:.6g}, while other rows sum to {usual:.6g}; "
            "that is more than rounding"
        )
    if misses.max() > 1e-6:
        notify(
            f"closed each row to one; the rows summed to between {np.nanmin(totals):.6g} and "
            f"{np.nanmax(totals):.6g}"
        )
    elif abs(usual - 1) > 1e-6:
        notify(
            f"closed each row to one; the rows summed to {usual:.6g}"
            + (", as percentages" if whole == 100 else "")
        )


def close_frame(
    frame: pd.DataFrame,
    parts: Sequence[str] | None = None,
    remainder: bool = False,
    also_missing: np.ndarray | None = None,
) -> tuple[pd.DataFrame, np.ndarray]:
    """The closed parts of the complete rows, and which rows those are."""
    import pandas as pd

    if isinstance(parts, str):
        raise ValueError(f"parts must be a list of column names; got {parts!r}")
    if not len(frame):
        raise ValueError("there are no rows of data")
    if parts is None and frame.attrs.get("parts") == list(frame.columns):
        parts = frame.attrs["parts"]  # closed before
    names, x = _part_values(frame, parts, remainder)
    kept = ~np.isnan(x).any(axis=1) & (True if also_missing is None else ~also_missing)
    if not kept.any():
        raise ValueError("every row has a missing value")
    x[~kept] = np.nan
    if not kept.all():
        dropped = np.flatnonzero(~kept)
        shown = [name_row(frame, i) for i in dropped[:20]] + [""] * (len(dropped) - 20)
        notify(f"dropped for missing values: {listing(shown, 20)}")
    step = recorded_step(x[kept])
    if remainder:
        x, names = (
            np.column_stack([x, _remainder(frame, x)]),
            [*names, "remainder" + "_" * ("remainder" in names)],
        )
    totals = x.sum(axis=1)
    _check_totals(frame, totals, step, len(names))
    closed = pd.DataFrame(x[kept] / totals[kept, None], frame.index[kept], names)
    # Closing hides the step of the raw values, which sets the default detection limit.
    resolution = frame.attrs.get("resolution") if frame.attrs.get("parts") == names else None
    closed.attrs = {
        "parts": names,
        "resolution": resolution or (step and step / float(np.nanmedian(totals))),
    }
    return closed, kept


def read_compositions(
    path: str | PathLike[str],
    parts: Sequence[str] | None = None,
    *,
    remainder: bool = False,
    sheet: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV or xlsx file as a frame of compositions x / sum(x), indexed by line number.

    Args:
        parts: the columns to use. By default, those that sum to a constant.
        remainder: add a last part that brings each row to 1, or to 100.
        sheet: the sheet of a workbook. By default, the first that holds numbers.
        decimal: "." or ",", for a file that does not show which it uses.

    Whatever is skipped, dropped, chosen or rescaled is reported as a `DataNotice` warning. What
    cannot be read raises a `ValueError` that names the line and the column.

    Example::

        x = read_compositions("sediments.xlsx", parts=["sand", "silt", "clay"])
    """
    return close_frame(read_table(path, sheet=sheet, decimal=decimal), parts, remainder)[0]
