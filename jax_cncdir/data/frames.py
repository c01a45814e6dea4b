"""From a data frame or a file to compositions that sum to one."""

from __future__ import annotations

from collections.abc import Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from .closing import close_columns, name_position
from .table import Columns, explaining_memory, read_file

if TYPE_CHECKING:
    import pandas as pd


def is_frame(data: Any) -> bool:
    """Whether `data` has named columns, as pandas and Polars frames do."""
    return hasattr(data, "columns")


def as_frame(table: Any) -> pd.DataFrame:
    """A pandas frame with text column names, from any frame or a mapping of columns."""
    import pandas as pd

    if is_frame(table) and not isinstance(table, pd.DataFrame):
        table = {name: np.asarray(table[name]) for name in table.columns}
    frame = pd.DataFrame(table)
    if not all(type(name) is str for name in frame.columns.tolist()):
        frame = frame.rename(columns=str)
    frame.attrs = dict(getattr(table, "attrs", {}))
    if frame.columns.has_duplicates:
        raise ValueError(
            f"more than one column is named {frame.columns[frame.columns.duplicated()][0]!r}"
        )
    return frame


def name_row(frame: pd.DataFrame, i: int) -> str:
    """How messages name the row at position i."""
    return name_position(frame.index, i)


def close_frame(
    frame: pd.DataFrame,
    parts: Sequence[str] | None = None,
    remainder: bool = False,
    also_missing: np.ndarray | None = None,
) -> tuple[pd.DataFrame, np.ndarray]:
    """The closed parts of the complete rows, and which rows those are."""
    table = Columns(dict(frame.items()), frame.index, frame.attrs)
    return close_columns(table, parts, remainder, also_missing)


def read_compositions(
    path: str | PathLike[str],
    parts: Sequence[str] | None = None,
    *,
    remainder: bool = False,
    sheet: str | None = None,
    decimal: str | None = None,
    transpose: bool = False,
) -> pd.DataFrame:
    """Read a CSV, TSV or xlsx file as a frame of compositions x / sum(x), indexed by line number.

    Args:
        parts: the columns to use. By default, those that sum to a constant.
        remainder: add a last part that brings each row to 1, or to 100.
        sheet: the sheet of a workbook. By default, the first that holds numbers.
        decimal: "." or ",", for a file that does not show which it uses.
        transpose: the file has a sample in each column.

    Cells such as "<0.5" and "n.d." become zeros. Their limits travel in the frame's `attrs`, where
    `fit` finds them.

    Whatever is skipped, dropped, chosen or rescaled is reported as a `DataNotice` warning. What
    cannot be read raises a `ValueError` that names the line and the column.

    Example::

        x = read_compositions("sediments.xlsx", parts=["sand", "silt", "clay"])
    """
    with explaining_memory(path):
        return close_columns(read_file(path, sheet, decimal, transpose), parts, remainder, None)[0]
