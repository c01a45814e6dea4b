"""Finds the header and the body among a file's titles, units, notes and totals."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Iterable

import numpy as np

from .. import numbers
from ..notices import listing, notify
from ..numbers import Kind
from .grid import Grid, Row
from .workbook import as_shown

_SUMMARY = re.compile(
    r"(grand )?(totals?|sums?|means?|averages?|median|summe|gesamt|sd|std|min|max)\W*", re.I
)
# The name given to a column that the header leaves unnamed.
UNNAMED = "Unnamed: "
# "Na" and "na" may name a column of sodium.
_NO_NAME = numbers.MISSING - {"na"}
# A header may stand above this many lines less one, such as units and codes.
_HEADER_LINES = 3


def is_comment(row: Row) -> bool:
    """Whether a row starts with # and holds no data."""
    return (
        row[0].startswith("#")
        and row[0].lower() not in numbers.MISSING
        and not any(map(numbers.is_number, row[1:]))
    )


class _Numeric:
    """The columns that are mostly numbers or durations, judged past any title and header."""

    def __init__(self, rows: Iterable[Row]) -> None:
        counts: defaultdict[int, Counter[Kind]] = defaultdict(Counter)
        zeros: Counter[int] = Counter()
        for row in rows:
            kinds = list(map(numbers.kind, row))
            if Kind.NUMBER in kinds or Kind.DURATION in kinds:
                for j, kind in enumerate(kinds):
                    counts[j][kind] += 1
                zeros.update(j for j, cell in enumerate(row) if cell == "0")
        # Among durations, no time at all is often a plain 0.
        self.timed = {j for j, c in counts.items() if c[Kind.DURATION] > c[Kind.NUMBER] - zeros[j]}
        self.columns = [
            j for j, c in counts.items() if c[Kind.NUMBER] + c[Kind.DURATION] > c[Kind.WORD]
        ]
        if not self.columns:
            raise ValueError("the file has no rows of numbers")

    def _kind(self, cell: str, j: int) -> Kind:
        kind = numbers.kind(cell)
        if kind is Kind.DURATION:
            return Kind.NUMBER if j in self.timed else Kind.WORD
        return Kind.WORD if cell == "Na" else kind

    def count(self, row: Row) -> Counter[Kind]:
        """The kinds of a row's filled cells in these columns."""
        found = Counter(self._kind(row[j], j) for j in self.columns if j < len(row) and row[j])
        # With no number beside them, "<2" and "Nd" are names.
        found[Kind.NUMBER if found[Kind.NUMBER] else Kind.WORD] += found.pop(Kind.CENSORED, 0)
        return found

    def is_data(self, row: Row) -> bool:
        return 2 * self.count(row)[Kind.NUMBER] > len(self.columns)

    def is_heading(self, row: Row) -> bool:
        found = self.count(row)
        words = found[Kind.WORD]
        return words > 0 and 2 * (words + found[Kind.MISSING]) >= len(self.columns)

    def is_note(self, row: Row) -> bool:
        if len(self.columns) < 2 or self.count(row)[Kind.NUMBER]:
            return False
        all_missing = len(row) > 1 and all(cell.lower() in numbers.MISSING for cell in row[1:])
        return not all_missing and not any(map(numbers.is_number, row))


def _looks_like_labels(grid: Grid, first: int, numeric: list[int]) -> bool:
    """Whether a first row of numbers is a header such as 0, 1, 2 or 2019, 2020, 2021."""

    def number_cells(row: Row) -> list[str]:
        return [row[j] for j in numeric if j < len(row) and numbers.is_number(row[j])]

    def values(row: Row) -> list[float]:
        return [next(iter(numbers.readings(cell).values())) for cell in number_cells(row)]

    labels = values(grid[first])
    whole = all(cell.isdecimal() for cell in number_cells(grid[first]))
    if len(labels) < 2 or not whole or np.any(np.diff(labels) != 1):
        return False
    totals = [sum(values(row)) for row in grid.spread(first + 1)]
    return bool(totals) and not 0.9 * min(totals) <= sum(labels) <= 1.1 * max(totals)


def _naming(row: Row) -> int:
    """How well a row could name the columns; a row of units repeats itself."""
    return len({cell for cell in row if re.search(r"\w", cell) and cell.lower() not in _NO_NAME})


def _header_and_start(grid: Grid, numeric: _Numeric) -> tuple[int | None, int]:
    first = next((i for i in range(len(grid)) if numeric.is_data(grid[i])), 0)
    if _looks_like_labels(grid, first, numeric.columns):
        return first, first + 1
    width = Counter(map(len, grid.spread(first))).most_common(1)[0][0]
    narrowest = max(width - 1, min(width, 2))
    texts = [i for i in range(first) if len(grid[i]) >= narrowest and numeric.is_heading(grid[i])]
    if texts:
        return max(texts[-_HEADER_LINES:], key=lambda i: (_naming(grid[i]), i)), texts[-1] + 1
    full = (i for i in range(first) if len(grid[i]) >= width and numeric.count(grid[i]).total())
    return None, next(full, first)


def _names(header: Row | None, widths: Counter[int], where: str) -> list[str]:
    if header is None:
        notify(f"the file has no header, so its columns are named x1 to x{max(widths)}")
        return [f"x{j + 1}" for j in range(max(widths))]
    if len(header) == widths.most_common(1)[0][0] - 1:
        header = ["", *header]  # R leaves the column of row names out of the header
    names = [" ".join(as_shown(name).split()) or f"{UNNAMED}{j}" for j, name in enumerate(header)]
    names[0] = names[0].removeprefix("# ")
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"the header on {where} names more than one column {repeated[0]!r}")
    return names


def reduce_to_body(grid: Grid) -> list[str]:
    """Leave only the rows of data in `grid`, and return the names of its columns."""
    if not len(grid):
        raise ValueError("the file is empty")
    numeric = _Numeric(grid.spread())
    header, start = _header_and_start(grid, numeric)
    end = len(grid)
    while end > start + 1 and (
        _SUMMARY.fullmatch(grid[end - 1][0]) or numeric.is_note(grid[end - 1])
    ):
        end -= 1
    header_line, labels = (0, None) if header is None else grid.numbered(header)
    skipped = []
    widths: Counter[int] = Counter()

    def is_body(i: int, line: int, row: Row) -> bool:
        if start <= i < end and row != labels and not is_comment(row):
            widths[len(row)] += 1
            return True
        if i != header:
            skipped.append(line)
        return False

    grid.keep(is_body)
    if skipped:
        notify(f"skipped as titles, notes or totals: {grid.unit} {listing(skipped)}")
    if not len(grid):
        raise ValueError("the file has no rows of data")
    names = _names(labels, widths, f"{grid.unit} {header_line}")
    if max(widths) > len(names):
        line, row = grid.numbered(next(i for i in range(len(grid)) if len(grid[i]) > len(names)))
        raise ValueError(
            f"{grid.unit} {line} has {len(row)} cells but the header has {len(names)}; "
            "quote any cell that holds the separator, such as a decimal comma"
        )
    return names
