"""From a file's bytes to rows of cells, each with its line number."""

from __future__ import annotations

import codecs
import csv
import io
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from .notices import notify

MOST_BYTES = 256 * 2**20
MOST_COLUMNS = 1000
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
# Commas come late, since they may be decimal marks in files split by the others.
_DELIMITERS = "\t;|, "
_SNIFFED_LINES = 200
_NUMBER_LIKE = re.compile(r"\W*\d[\d\s.,'eE%+-]*")


class Grid(NamedTuple):
    """The rows that are not empty."""

    lines: list[int]
    rows: list[list[str]]
    delimiter: str


def _too_large(what: str, size: int) -> None:
    if size > MOST_BYTES:
        raise ValueError(
            f"{what} is {size / 2**20:.0f} MiB, and the limit is {MOST_BYTES // 2**20} MiB; "
            "load it yourself and pass an array to jax_cncdir.fit"
        )


def _decode(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    head = data[:400]
    if encoding is None and head.count(0) > len(head) // 4:
        # Digits in UTF-16 or UTF-32 without a mark show by where their zero bytes fall.
        width = 32 if head.count(0) > 0.6 * len(head) else 16
        first, last = (head[i :: width // 8].count(0) for i in (0, width // 8 - 1))
        encoding = f"utf-{width}-{'be' if first > last else 'le'}"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise ValueError(
                f"the file is not valid {encoding} text at byte {error.start}"
            ) from None
        notify(
            "the file is not UTF-8, so it was read as Windows-1252; this can affect names, never "
            "numbers"
        )
        text = data.decode("cp1252", errors="replace")
    text = text.replace("\ufeff", "").rstrip("\x1a\x00")
    if "\x00" in text:
        line = text.count("\n", 0, text.index("\x00")) + 1
        raise ValueError(f"line {line} has a NUL byte, so the file is not text; save it as CSV")
    return text


def _split(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            yield line, row
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(
            f"line {line} cannot be read ({error}); look for an unclosed quote"
        ) from None


def _delimiter(text: str) -> str:
    """The first that splits nearly all lines with digits, and leaves a number in them."""
    lines = [
        line
        for line in islice(io.StringIO(text[: 2**21], newline=None), _SNIFFED_LINES)
        if line.strip()
    ]
    numbered = [
        line.strip(" \n") for line in lines if re.search(r"\d", line) and not line.startswith("#")
    ]
    # One column with decimal commas looks like two.
    body = numbered[1:] or numbered
    if all(re.fullmatch(r"0,\d+|[01]", s) for s in body) or (
        "," not in "".join(lines[:1]) and all(re.fullmatch(r"\d+(,\d+)? ?%?", s) for s in body)
    ):
        return ";"
    shares = {}
    for delimiter in _DELIMITERS:
        rows = [row for line in numbered for _, row in _split(line, delimiter)]
        split = [len(row) > 1 and any(_NUMBER_LIKE.fullmatch(cell) for cell in row) for row in rows]
        shares[delimiter] = sum(split) / max(len(split), 1)
    best = max(shares.values())
    return next(d for d, share in shares.items() if share >= 0.8 * best) if best >= 0.4 else ","


@contextmanager
def _as_workbook() -> Iterator[None]:
    try:
        yield
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise
        raise ValueError(
            f"the file is damaged, or not an xlsx workbook ({error}); save it as xlsx or CSV"
        ) from None


def _holds_numbers(sheet: Any) -> bool:
    rows = islice(sheet.iter_rows(values_only=True), _SNIFFED_LINES)
    return sum(any(_NUMBER_LIKE.fullmatch(str(x)) for x in row) for row in rows) > 1


def _cell_text(x: Any) -> str:
    # An exponent marks a true number, which no rule for text's separators can misread.
    return "" if x is None else f"{x:.16e}" if isinstance(x, float) else str(x)


def _workbook_rows(data: bytes, sheet: str | None) -> Iterator[tuple[int, list[str]]]:
    import openpyxl

    with _as_workbook():
        size = sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(data)).infolist())
    _too_large("the unpacked workbook", size)
    with _as_workbook():
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        sheets = {s.title: s for s in book.worksheets}
        for s in sheets.values():
            s.reset_dimensions()  # some programs write a wrong extent
        first, *others = [name for name, s in sheets.items() if _holds_numbers(s)] or list(sheets)
    if sheet is None and others:
        notify(f"read sheet {first!r}; the workbook also has {others}, which --sheet can pick")
    if (sheet or first) not in sheets:
        raise ValueError(f"the workbook has no sheet {sheet!r}; it has {list(sheets)}")
    with _as_workbook():
        for line, row in enumerate(sheets[sheet or first].iter_rows(values_only=True), 1):
            yield line, [_cell_text(x) for x in row]


def read_grid(path: Path, sheet: str | None = None) -> Grid:
    """The cells of a CSV, TSV or xlsx file, told apart by content and not by name."""
    _too_large("the file", path.stat().st_size)
    with path.open("rb") as file:
        data = file.read(MOST_BYTES + 1)  # a pipe has no size
    _too_large("the input", len(data))
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("the file is an old or encrypted Excel workbook; save it as xlsx or CSV")
    if data.startswith(b"\x1f\x8b"):
        raise ValueError("the file is compressed with gzip; unpack it first")
    if data.startswith(b"PK\x03\x04"):
        delimiter, rows = "\t", _workbook_rows(data, sheet)
    else:
        text = _decode(data)
        # Excel's hint. Blanking it keeps the line numbers.
        if hint := re.match(r'"?sep=(.)"?[^\S\r\n]*(?=[\r\n])', text):
            text = text[hint.end() :]
        delimiter = hint[1] if hint else _delimiter(text)
        rows = _split(text, delimiter)
    grid = Grid([], [], delimiter)
    for line, row in rows:
        cells = [cell.strip() for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        if len(cells) > MOST_COLUMNS:
            raise ValueError(
                f"line {line} has {len(cells)} columns, and the limit is {MOST_COLUMNS}"
            )
        if cells:
            grid.lines.append(line)
            grid.rows.append(cells)
    if not grid.rows:
        raise ValueError("the file is empty")
    return grid
