"""From rows of cells to a data frame: finds the header and the body, and reads the numbers."""

from __future__ import annotations

import re
from collections import Counter
from itertools import zip_longest
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from . import numbers
from .decoding import Grid, read_grid
from .notices import listing, notify

if TYPE_CHECKING:
    import pandas as pd

_SAMPLE = 400
_SUMMARY = re.compile(
    r"(grand )?(totals?|sums?|means?|averages?|median|summe|gesamt|sd|std|min|max)\W*", re.I
)
# The name given to a column that the header leaves unnamed.
UNNAMED = "Unnamed: "


def _spread(rows: list[list[str]]) -> list[list[str]]:
    return rows[:: max(len(rows) // _SAMPLE, 1)]


def _numeric_columns(rows: list[list[str]]) -> list[int]:
    """Columns that are mostly numbers, judged past any title and header."""
    sample = [row for row in _spread(rows) if any(map(numbers.is_number, row))]
    result = []
    for j, cells in enumerate(zip_longest(*sample, fillvalue="")):
        filled = [cell for cell in cells if cell.lower() not in numbers.MISSING]
        if 2 * sum(map(numbers.is_number, filled)) > len(filled):
            result.append(j)
    if not result:
        raise ValueError("the file has no rows of numbers")
    return result


def _looks_like_labels(first: list[str], others: list[list[str]], numeric: list[int]) -> bool:
    """Whether a first row of numbers is a header such as 0, 1, 2 or 2019, 2020, 2021."""

    def values(row: list[str]) -> list[float]:
        return [
            v for j in numeric if j < len(row) for v in list(numbers.readings(row[j]).values())[:1]
        ]

    labels = values(first)
    if len(labels) < 2 or not all(
        first[j].isdecimal() for j in numeric if j < len(first) and numbers.is_number(first[j])
    ):
        return False
    totals = [sum(values(row)) for row in _spread(others)]
    unlike = bool(totals) and not 0.9 * min(totals) <= sum(labels) <= 1.1 * max(totals)
    return unlike and bool(np.all(np.diff(labels) == 1))


def _locate(grid: Grid) -> tuple[int | None, int, int]:
    """The position of the header, if any, and the start and end of the body."""
    rows, numeric = grid.rows, _numeric_columns(grid.rows)

    def count(row: list[str], number: bool) -> int:
        cells = [row[j] for j in numeric if j < len(row) and row[j]]
        return sum(numbers.is_number(cell) == number for cell in cells)

    def is_note(row: list[str]) -> bool:
        return not any(map(numbers.is_number, row)) and not all(
            c.lower() in numbers.MISSING for c in row[1:] or ["x"]
        )

    def naming(row: list[str]) -> int:
        """How well a row could name the columns; a row of units repeats itself."""
        return len(
            {
                cell
                for cell in row
                if re.search(r"\w", cell) and cell.lower() not in numbers.MISSING - {"na"}
            }
        )

    first = next((i for i, row in enumerate(rows) if 2 * count(row, True) > len(numeric)), 0)
    if _looks_like_labels(rows[first], rows[first + 1 :], numeric):
        header, start = first, first + 1
    else:
        width = Counter(map(len, _spread(rows[first:]))).most_common(1)[0][0]
        texts = [
            i
            for i in range(first)
            if len(rows[i]) >= max(width - 1, min(width, 2))
            and 2 * count(rows[i], False) >= len(numeric)
        ]
        texts = [i for i in texts if not all(c.lower() in numbers.MISSING for c in rows[i])]
        if not texts:
            start = next(
                (i for i in range(first) if len(rows[i]) >= width and count(rows[i], True)), first
            )
            header = None
        else:
            header, start = max(texts[-3:], key=lambda i: (naming(rows[i]), i)), texts[-1] + 1
    end = len(rows)
    while end > start + 1 and (
        _SUMMARY.fullmatch(rows[end - 1][0]) or (len(numeric) > 1 and is_note(rows[end - 1]))
    ):
        end -= 1
    return header, start, end


def _names(header: list[str] | None, width: int, usual: int, line: int) -> list[str]:
    if header is None:
        notify(f"the file has no header, so its columns are named x1 to x{width}")
        return [f"x{j + 1}" for j in range(width)]
    if len(header) == usual - 1:
        header = ["", *header]  # R leaves the column of row names out of the header
    names = [" ".join(name.split()) or f"{UNNAMED}{j}" for j, name in enumerate(header)]
    names[0] = names[0].removeprefix("# ")
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"the header on line {line} names more than one column {repeated[0]!r}")
    return names


def _decimal_mark(columns: list[list[str]], delimiter: str) -> str | None:
    """The mark to read cells such as 1,234 and 1.234 by, if the file shows it."""
    marks = {
        m
        for cells in columns
        for m in numbers.marks_in_use(cells[:: max(len(cells) // _SAMPLE, 1)])
    }
    if len(marks) == 1:
        return marks.pop()
    if marks:
        return None
    if delimiter == ",":
        return "."
    # Digits are grouped only from 1000, whereas decimals are written in every cell.
    kinds = {
        "".join(set(cell) & {".", ","})
        for cells in columns
        for cell in cells[:_SAMPLE]
        if numbers.is_number(cell)
    }
    return kinds.pop() if kinds in ({"."}, {","}) else "." if kinds == {""} else None


def read_table(
    path: str | PathLike[str], *, sheet: str | None = None, decimal: str | None = None
) -> pd.DataFrame:
    """Every column of a CSV, TSV or xlsx file, indexed by line number, as for `regress`.

    A column is float if all its cells are numbers or missing. Otherwise its numbers and its text
    stand side by side, so that a bad cell can be named when the column is used.

    Example::

        cd.regress(cd.CNcDir, read_table("sediments.csv"), concentration="depth")
    """
    import pandas as pd

    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ','; got {decimal!r}")
    grid = read_grid(Path(path), sheet)
    header, start, end = _locate(grid)
    labels = None if header is None else grid.rows[header]
    kept = [
        i for i in range(start, end) if grid.rows[i] != labels and not _is_comment(grid.rows[i])
    ]
    if skipped := sorted(set(range(len(grid.rows))) - set(kept) - {header}):
        notify(
            f"skipped as titles, notes or totals: line {listing(grid.lines[i] for i in skipped)}"
        )
    if not kept:
        raise ValueError("the file has no rows of data")
    rows, lines = [grid.rows[i] for i in kept], [grid.lines[i] for i in kept]
    widths = Counter(map(len, rows))
    names = _names(labels, max(widths), widths.most_common(1)[0][0], grid.lines[header or 0])
    for line, row in zip(lines, rows, strict=True):
        if len(row) > len(names):
            raise ValueError(
                f"line {line} has {len(row)} cells but the header has {len(names)}; "
                "quote any cell that holds the separator, such as a decimal comma"
            )
    columns = [[row[j] if j < len(row) else "" for row in rows] for j in range(len(names))]
    decimal = decimal or _decimal_mark(columns, grid.delimiter)
    table = {}
    for name, cells in zip(names, columns, strict=True):
        values = [numbers.parse(cell, decimal) for cell in cells]
        if None in values:
            i = values.index(None)
            raise ValueError(
                f"line {lines[i]}, column {name!r}: in {cells[i]!r} the separator may mark "
                "decimals "
                "or thousands; say which mark is decimal with --decimal"
            )
        if any(cells) or not name.startswith(UNNAMED):
            text = any(isinstance(v, str) for v in values)
            table[name] = np.array(values, object if text else float)
    return pd.DataFrame(table, index=pd.Index(lines, name="line"))


def _is_comment(row: list[str]) -> bool:
    return (
        row[0].startswith("#")
        and row[0].lower() not in numbers.MISSING
        and not any(map(numbers.is_number, row[1:]))
    )
