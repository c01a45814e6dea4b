"""From the body of a file to one array for each column: numbers, dates or text."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from .. import numbers
from ..notices import listing, notify
from ..numbers import Kind
from .grid import SAMPLE, Grid, check_cells
from .layout import UNNAMED
from .workbook import as_shown

Cells = Sequence[str]
# Cells made of these characters alone mean to `float` what they mean to `numbers.parse`.
_PLAIN = {
    ".": re.compile(r"[0-9.eE+-]*"),
    ",": re.compile(r"[0-9,eE+-]*"),
    None: re.compile(r"[0-9eE+-]*"),
}
_ISO_DATE = re.compile(
    r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,9})?)?(?P<zone> ?(?:Z|[+-]\d\d:?\d\d))?)?"
)
# Equal cells share one object. The table of them stops growing at about two megabytes.
_MOST_SHARED = 2**14


def decimal_mark(body: Grid, delimiter: str) -> str | None:
    """The mark to read cells such as 1,234 and 1.234 by, if the file shows it."""
    marks: set[str] = set()
    limit_marks: set[str] = set()
    for row in body.spread():
        for cell in {cell for cell in row if "." in cell or "," in cell}:
            limit = numbers.stated_limit(cell) if numbers.kind(cell) is Kind.CENSORED else None
            if len(found := numbers.readings(limit or cell)) == 1:
                (limit_marks if limit else marks).update(found)
    if marks:
        return marks.pop() if len(marks) == 1 else None
    if delimiter == ",":
        return "."
    if len(limit_marks) == 1:
        return limit_marks.pop()
    # Digits are grouped only from 1000, whereas decimals are written in every cell.
    head = (cell for i in range(min(len(body), SAMPLE)) for cell in set(body[i]))
    written = {"".join(set(cell) & {".", ","}) for cell in head if numbers.is_number(cell)}
    if written in ({"."}, {","}):
        return written.pop()
    return "." if written == {""} else None


def _plain_numbers(cells: Cells, decimal: str | None) -> tuple[list[float], list[int]]:
    """The quick way: the values of ordinary numbers, and the positions of the other cells."""
    point = decimal or ""
    if _PLAIN[decimal].fullmatch("".join(cells)):
        with suppress(ValueError):
            pointed = (cell.replace(",", ".") for cell in cells) if decimal == "," else cells
            return list(map(float, pointed)), []
    values = [
        float(cell.replace(",", ".")) if cell.replace(point, "", 1).isdecimal() else math.nan
        for cell in cells
    ]
    return values, [i for i, value in enumerate(values) if value is math.nan]


def _by_column(body: Grid) -> Iterator[tuple[slice, list[Cells]]]:
    return ((rows, block.columns()) for rows, block in body.blocks())


class _Column:
    """Reads a column as numbers, while counting the cells that show it to be something else."""

    def __init__(self, name: str, body: Grid, decimal: str | None, workbook: bool) -> None:
        self.name, self.body, self.decimal, self.workbook = name, body, decimal, workbook
        self.values = np.full(len(body), np.nan)
        self.counts: Counter[Kind] = Counter()
        self.filled = self.has_amounts = False
        self.dates = self.zoned = 0
        self.missing_words: set[str] = set()
        self.first_ambiguous: tuple[int, str] | None = None
        self.first_undated: tuple[int, str] | None = None

    def add(self, rows: slice, cells: Cells) -> None:
        self.filled = self.filled or any(cells)
        values, others = _plain_numbers(cells, self.decimal)
        self.counts[Kind.NUMBER] += len(cells) - len(others)
        if len(others) < len(cells) and not self.first_undated:
            i = next(i for i, value in enumerate(values) if not math.isnan(value))
            self.first_undated = (rows.start + i, cells[i])
        self.has_amounts = self.has_amounts or any(abs(value) > 0 for value in values)
        read = {}
        for cell, count in Counter(cells[i] for i in others).items():
            kind = numbers.kind(cell)
            self.counts[kind] += count
            read[cell] = self.value(cell)
            if read[cell] is None and not self.first_ambiguous:
                self.first_ambiguous = (rows.start + cells.index(cell), cell)
            if kind is Kind.NUMBER and read[cell] != 0:
                self.has_amounts = True
            if kind is Kind.MISSING:
                self.missing_words |= {cell} - numbers.MISSING_TEXT
            elif date := _ISO_DATE.fullmatch(cell):
                self.dates += count
                self.zoned += count * bool(date["zone"])
            elif not self.first_undated:
                self.first_undated = (rows.start + cells.index(cell), cell)
        for i in others:
            if isinstance(value := read[cells[i]], float):
                values[i] = value
        self.values[rows] = values

    def value(self, cell: str) -> float | str | None:
        """A cell as it stands in a column of numbers; None if its decimal mark is in doubt."""
        kind = numbers.kind(cell)
        if kind is Kind.WORD:
            return cell
        if kind is Kind.DURATION and self.timed:
            return numbers.days(cell)
        if kind is Kind.CENSORED and (limit := numbers.stated_limit(cell)):
            # A frame does not remember the file's decimal mark, and is read with a point.
            value = numbers.parse(limit, self.decimal)
            if value is None:
                return None
            return cell if value == numbers.parse(limit, ".") else f"<{value!r}"
        return numbers.parse(cell, self.decimal)

    def side_by_side(self, cells: Cells) -> list[float | str | None]:
        """`value` for each cell."""
        plain, others = _plain_numbers(cells, self.decimal)
        read = {cell: self.value(cell) for cell in {cells[i] for i in others}}
        return list(map(read.get, cells, plain))

    def cell(self, i: int, text: str) -> str:
        """How messages name the cell at position i."""
        line = self.body.numbered(i)[0]
        return f"{self.body.unit} {line}, column {self.name!r}: {text!r}"

    @property
    def timed(self) -> bool:
        """Whether these are a workbook's durations. Beside 8, which has no unit, 7:30 is a word."""
        return self.workbook and self.counts[Kind.DURATION] > 0 and not self.has_amounts

    def form(self) -> str:
        """One of "numbers", "mixed" (numbers beside other cells), "dates" and "text"."""
        figures, words = self.counts[Kind.NUMBER], self.counts[Kind.WORD]
        if self.timed:
            figures += self.counts[Kind.DURATION]
        else:
            words += self.counts[Kind.DURATION]
        censored = self.counts[Kind.CENSORED]
        if 0 < self.dates == figures + words + censored and self.zoned in (0, self.dates):
            return "dates"
        if words >= figures and (words or censored or self.missing_words):
            return "text"
        return "mixed" if words or censored else "numbers"


def _dates(cells: Cells) -> np.ndarray:
    import pandas as pd

    texts = [None if cell.lower() in numbers.MISSING else cell for cell in cells]
    times = pd.to_datetime(texts, format="ISO8601", utc=True)
    return times.tz_localize(None).to_numpy("datetime64[us]")


def _read_dates(body: Grid, columns: dict[int, _Column]) -> set[int]:
    """Read these columns again, as dates. Returns those with a date that does not exist."""
    failed = set()
    for column in columns.values():
        column.values = np.full(len(body), "NaT", "datetime64[us]")
    for rows, block in _by_column(body):
        for j in sorted(j for j in columns if j < len(block) and j not in failed):
            try:
                columns[j].values[rows] = _dates(block[j])
            except ValueError as error:
                failed.add(j)
                cause = str(error).splitlines()[0].partition(". You might")[0]
                notify(f"column {columns[j].name!r} is read as text, not as dates: {cause}")
    if zoned := [c.name for j, c in columns.items() if c.zoned and j not in failed]:
        notify(f"the times in {listing(zoned)} were converted to UTC")
    return failed


def _read_objects(body: Grid, columns: dict[int, _Column], texts: set[int]) -> None:
    """Read these columns again: `texts` as written, the others as numbers beside their words."""
    shared: dict[object, object] = {}

    def share(value: object) -> object:
        if len(shared) < _MOST_SHARED:
            return shared.setdefault(value, value)
        return shared.get(value, value)

    for column in columns.values():
        column.values = np.empty(len(body), object)
        column.values.fill(np.nan)
    for rows, block in _by_column(body):
        for j in (j for j in columns if j < len(block)):
            cells = _as_text(block[j]) if j in texts else columns[j].side_by_side(block[j])
            columns[j].values[rows] = list(map(share, cells))


def _as_text(cells: Cells) -> list[float | str]:
    return [np.nan if cell in numbers.MISSING_TEXT else as_shown(cell) for cell in cells]


def _report_text(column: _Column) -> None:
    if column.missing_words:
        notify(
            f"column {column.name!r} is text, so {listing(map(repr, sorted(column.missing_words)))}"
            " was kept as a value; if it means missing, write NA or leave the cell empty"
        )
    if column.first_undated and 2 * column.dates > column.counts[Kind.WORD]:
        notify(f"{column.cell(*column.first_undated)} is not a date, so the column is read as text")


def read_columns(
    body: Grid, names: list[str], decimal: str | None, workbook: bool
) -> tuple[dict[str, np.ndarray], list[str]]:
    """The columns by name, and the names of those that were durations."""
    check_cells(len(body), len(names))
    columns = [_Column(name, body, decimal, workbook) for name in names]
    for rows, block in _by_column(body):
        for column, cells in zip(columns, block, strict=False):
            column.add(rows, cells)

    def having(form: str) -> dict[int, _Column]:
        return {j: column for j, column in enumerate(columns) if column.form() == form}

    numeric = list((having("numbers") | having("mixed")).values())
    for column in numeric:
        if column.first_ambiguous:
            raise ValueError(
                f"{column.cell(*column.first_ambiguous)} has a separator that may mark decimals "
                "or thousands; say which mark is decimal with --decimal"
            )
    texts = having("text")
    if dates := having("dates"):
        texts |= {j: dates[j] for j in _read_dates(body, dates)}
    if objects := texts | having("mixed"):
        _read_objects(body, objects, set(texts))
    for column in texts.values():
        _report_text(column)
    if durations := [column.name for column in numeric if column.timed]:
        notify(f"read the durations in {listing(durations)} as numbers of days")
    wanted = (c for c in columns if c.filled or not c.name.startswith(UNNAMED))
    return {column.name: column.values for column in wanted}, durations
