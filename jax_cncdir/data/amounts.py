"""A column of any type, read as amounts of a part."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from . import numbers
from .numbers import Kind

if TYPE_CHECKING:
    import pandas as pd

# Rows of text that are unpacked at once.
_BLOCK = 2**13


@dataclass
class Amounts:
    """What a column holds. `values` is NaN for missing cells and words, and 0 for censored ones."""

    values: np.ndarray
    timed: bool = False
    """Whether the values are durations, in days."""
    words: int = 0
    first_fault: tuple[int, str] | None = None
    censored: int = 0
    limited_rows: np.ndarray = field(default_factory=lambda: np.empty(0, np.int32))
    """The positions of the censored cells that state a limit."""
    limits: np.ndarray = field(default_factory=lambda: np.empty(0))

    @property
    def figures(self) -> int:
        """How many cells are plain numbers."""
        return int(np.isfinite(self.values).sum()) - self.censored

    @property
    def is_numeric(self) -> bool:
        return self.figures > 0 and self.figures + self.censored > self.words

    def fault(self) -> tuple[int, str] | None:
        """The position of the first cell that no part can hold, and what is wrong with it."""
        if self.first_fault:
            return self.first_fault
        for bad, fault in ((self.values < 0, "negative"), (np.isinf(self.values), "not finite")):
            if bad.any():
                i = int(np.argmax(bad))
                return i, f"'{self.values[i]}' is {fault}"
        return None


@lru_cache(4096)
def _read(cell: str) -> tuple[Kind, float]:
    """A cell's kind, and its value or its limit."""
    kind = numbers.kind(cell)
    if kind is Kind.DURATION:
        return kind, numbers.days(cell)
    text = numbers.stated_limit(cell) if kind is Kind.CENSORED else cell
    value = math.nan if kind is Kind.WORD else numbers.parse(text or "", ".")
    assert isinstance(value, float)
    if kind is Kind.CENSORED and value <= 0:
        return Kind.WORD, math.nan  # no amount lies below it
    return kind, value


def _not_a_number(i: int, cell: object) -> tuple[int, str]:
    return i, f"{str(cell)!r} is not a number"


def _check_durations(result: Amounts, timed: np.ndarray, column: pd.Series) -> None:
    """Durations are amounts only among their own kind: beside 7:30, a plain 8 has no unit."""
    plain = ~timed & (result.values > 0)
    result.timed = bool(timed.sum() > plain.sum())
    if timed.any() and plain.any() and not result.first_fault:
        i = int(np.argmax(plain if result.timed else timed))
        wanted = "a duration like the others" if result.timed else "a number"
        result.first_fault = (i, f"{str(column.iloc[i])!r} is not {wanted}")


def _from_cells(column: pd.Series) -> Amounts:
    result = Amounts(np.empty(len(column)))
    timed = np.zeros(len(column), bool)
    limited_rows, limits = [result.limited_rows], [result.limits]
    for start in range(0, len(column), _BLOCK):
        block = column.iloc[start : start + _BLOCK]
        values = block.to_numpy(object, na_value=math.nan).tolist()
        stated = {}
        for i, cell in enumerate(values):
            if isinstance(cell, float):
                continue
            if hasattr(cell, "total_seconds"):
                kind, value = Kind.DURATION, cell.total_seconds() / numbers.SECONDS_A_DAY
            else:
                kind, value = _read(str(cell).strip())
            values[i] = value
            if kind is Kind.WORD:
                result.words += 1
                result.first_fault = result.first_fault or _not_a_number(start + i, cell)
            elif kind is Kind.DURATION:
                timed[start + i] = True
            elif kind is Kind.CENSORED:
                result.censored += 1
                values[i] = 0.0
                if not math.isnan(value):
                    stated[start + i] = value
        result.values[start : start + _BLOCK] = values
        limited_rows.append(np.fromiter(stated, np.int32))
        limits.append(np.fromiter(stated.values(), float))
    result.limited_rows, result.limits = np.concatenate(limited_rows), np.concatenate(limits)
    _check_durations(result, timed, column)
    if result.words and np.isnan(result.values).all():
        result.values = np.broadcast_to(np.nan, len(column))  # labels need no room
    return result


def read_amounts(column: pd.Series | np.ndarray) -> Amounts:
    """The amounts in a column. A series is left alone; an array of floats is taken over."""
    import pandas as pd

    if isinstance(column, np.ndarray):
        if column.dtype == float:
            return Amounts(column)
        column = pd.Series(column, dtype=column.dtype, copy=False)
    if column.dtype.kind in "fiu":
        return Amounts(np.array(column.to_numpy(float, na_value=np.nan)))
    if column.dtype.kind == "m":
        seconds = column.dt.total_seconds().to_numpy(float, na_value=np.nan)
        return Amounts(seconds / numbers.SECONDS_A_DAY, timed=True)
    if column.dtype.kind == "M" and (present := column.notna().to_numpy()).any():
        i = int(np.argmax(present))
        nothing = np.broadcast_to(np.nan, len(column))
        return Amounts(
            nothing, words=int(present.sum()), first_fault=_not_a_number(i, column.iloc[i])
        )
    return _from_cells(column)
