"""Files with a sample in each column, turned to have one in each row."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from itertools import groupby, islice, zip_longest
from operator import itemgetter
from statistics import median_high
from typing import NamedTuple

from ..notices import listing, notify
from ..numbers import is_number
from .grid import BETWEEN, MOST_COLUMNS, NumberedRow, check_cells
from .layout import is_comment

_CELL = re.compile(f"([^{BETWEEN}]*){BETWEEN}")


class _Variable(NamedTuple):
    """One line of the file. Its many cells take least room as one string."""

    line: int
    width: int
    joined: str

    def cells(self) -> Iterator[str]:
        return (match[1] for match in _CELL.finditer(self.joined))


def _variables(rows: Iterable[NumberedRow]) -> list[_Variable]:
    """The lines, less the titles and notes that would otherwise become columns."""
    variables, skipped = [], []
    for line, pieces in groupby(rows, itemgetter(0)):
        texts = [BETWEEN.join(map(str.strip, row)) for _, row in pieces]
        joined = BETWEEN.join(texts).rstrip(BETWEEN) + BETWEEN
        variable = _Variable(line, joined.count(BETWEEN), joined)
        if variable.width > 1 and not is_comment(list(islice(variable.cells(), MOST_COLUMNS))):
            variables.append(variable)
        elif joined != BETWEEN:
            skipped.append(line)
        if len(variables) > MOST_COLUMNS:
            raise ValueError(
                f"the file has more than {MOST_COLUMNS} lines, which is the limit with --transpose"
            )
    if not variables:
        raise ValueError("the file has no samples in columns; leave out --transpose")
    check_cells(max(v.width for v in variables), len(variables))
    usual = median_high(v.width for v in variables)
    while 2 * variables[0].width < usual:
        skipped.append(variables.pop(0).line)
    if skipped:
        notify(f"skipped as titles or notes: line {listing(sorted(skipped))}")
    return variables


def _lacks_corner(first: _Variable, others: list[_Variable]) -> bool:
    """Whether the first line names the samples as R does, with no cell above the row names."""
    if not others or any(v.width != first.width + 1 for v in others):
        return False
    names = list(first.cells())
    return len(set(names)) == len(names) and is_number(names[0]) == is_number(names[-1])


def transposed(rows: Iterable[NumberedRow]) -> Iterator[NumberedRow]:
    """Each column as a row, with the column's number."""
    first, *others = _variables(rows)
    if _lacks_corner(first, others):
        first = first._replace(joined=BETWEEN + first.joined)
    columns = zip_longest(*(v.cells() for v in (first, *others)), fillvalue="")
    return enumerate(map(list, columns), 1)
