"""From the bytes of a text file to rows of cells, a line at a time."""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections import deque
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import BinaryIO

from ..notices import notify
from .grid import NumberedRow, check_width, trimmed

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
# Commas come late, since they may be decimal marks in files split by the others.
_DELIMITERS = "\t;|, "
SNIFFED_LINES = 200
# Of a longer line only the start is looked at, to find the delimiter or too many columns. It is
# shorter than the longest cell that `csv` accepts.
_LONG_LINE = 2**16
_SNIFFED_CHARACTERS = 2**21
_CHUNK_BYTES = 2**16
# What "surrogateescape" makes of a byte that is not UTF-8, and what is UTF-8 but not ASCII.
_STRAY, _ACCENTED = re.compile("[\udc80-\udcff]"), re.compile("[^\x00-\x7f\udc80-\udcff]")
NUMBER_LIKE = re.compile(r"\W*\d[\d\s.,:'eE%+-]*")


def _declared_encoding(head: bytes) -> str | None:
    encoding = next((name for mark, name in _MARKS if head.startswith(mark)), None)
    if encoding is None and head.count(0) > len(head) // 4:
        # Digits in UTF-16 or UTF-32 without a mark show by where their zero bytes fall.
        width = 32 if head.count(0) > 0.6 * len(head) else 16
        first, last = (head[i :: width // 8].count(0) for i in (0, width // 8 - 1))
        encoding = f"utf-{width}-{'be' if first > last else 'le'}"
    return encoding


def _chunks(file: BinaryIO, encoding: str, errors: str) -> Iterator[str]:
    file.seek(0)
    return codecs.iterdecode(iter(lambda: file.read(_CHUNK_BYTES), b""), encoding, errors)


def _encoding(file: BinaryIO) -> tuple[str, bool]:
    """The encoding of the whole file, and whether it has stray bytes from another."""
    if declared := _declared_encoding(file.read(400)):
        try:
            deque(_chunks(file, declared, "strict"), maxlen=0)
        except UnicodeDecodeError as error:
            byte = file.tell() - len(error.object) + error.start
            raise ValueError(f"the file is not valid {declared} text at byte {byte}") from None
        return declared, False
    stray = accented = 0
    for chunk in _chunks(file, "utf-8", "surrogateescape"):
        if not chunk.isascii():
            stray += len(_STRAY.findall(chunk))
            accented += len(_ACCENTED.findall(chunk))
    if stray > accented:
        notify(
            "the file is not UTF-8, so it was read as Windows-1252; this can affect names, never "
            "numbers"
        )
        return "cp1252", False
    if stray:
        notify(f"the file is UTF-8 but for {stray} bytes, which were read as Windows-1252")
    return "utf-8", stray > 0


def _as_windows(stray: re.Match[str]) -> str:
    return stray[0].encode(errors="surrogateescape").decode("cp1252", "replace")


def _lines(file: BinaryIO) -> Iterator[str]:
    encoding, has_strays = _encoding(file)
    file.seek(0)
    errors = "surrogateescape" if has_strays else "replace"
    with io.TextIOWrapper(file, encoding, errors, newline="") as text:
        for number, line in enumerate(text, 1):
            # Only the last line can end in these marks, since the others end in a line break.
            line = line.replace("\ufeff", "").rstrip("\x1a\x00")
            if "\x00" in line:
                raise ValueError(
                    f"line {number} has a NUL byte, so the file is not text; save it as CSV"
                )
            yield _STRAY.sub(_as_windows, line) if has_strays else line


def _split(lines: Iterable[str], delimiter: str) -> Iterator[NumberedRow]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            yield line, row
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(
            f"line {line} cannot be read ({error}); look for an unclosed quote"
        ) from None


def _delimiter(head: list[str]) -> str:
    """The first that splits nearly all lines with digits, and leaves a number in them."""
    lines = [line[:_LONG_LINE] for line in head if line.strip()]
    numbered = [
        line.strip(" \r\n") for line in lines if re.search(r"\d", line) and not line.startswith("#")
    ]
    # One column with decimal commas looks like two.
    body = [line.lstrip("< ") for line in numbered[1:] or numbered]
    if all(re.fullmatch(r"0,\d+|[01]", s) for s in body) or (
        "," not in "".join(lines[:1]) and all(re.fullmatch(r"\d+(,\d+)? ?%?", s) for s in body)
    ):
        return ";"
    shares = {}
    for delimiter in _DELIMITERS:
        rows = (row for line in numbered for _, row in _split([line], delimiter))
        split = [len(row) > 1 and any(map(NUMBER_LIKE.fullmatch, row)) for row in rows]
        shares[delimiter] = sum(split) / max(len(split), 1)
    best = max(shares.values())
    return next(d for d, share in shares.items() if share >= 0.8 * best) if best >= 0.4 else ","


def _refusing_wide(lines: Iterable[str], delimiter: str) -> Iterator[str]:
    """The lines, unless the start of one has too many cells: splitting it all would be costly."""
    for number, line in enumerate(lines, 1):
        if len(line) > _LONG_LINE:
            _, start = next(_split([line[:_LONG_LINE]], delimiter))
            check_width(number, trimmed(start))
        yield line


def _split_in_pieces(lines: Iterable[str], delimiter: str) -> Iterator[NumberedRow]:
    """As `_split`, but a long row comes as several with one number, which saves memory."""
    number = 0

    def pieces() -> Iterator[str]:
        nonlocal number
        for line in lines:
            number, start = number + 1, 0
            can_cut = delimiter != " " and '"' not in line
            while can_cut and (end := line.find(delimiter, start + _LONG_LINE)) > 0:
                yield line[start:end]
                start = end + 1
            yield line[start:]

    return ((number, row) for _, row in _split(pieces(), delimiter))


def text_rows(file: BinaryIO, any_width: bool) -> tuple[Iterator[NumberedRow], str]:
    """The rows of a delimited file, and its delimiter."""
    rest = _lines(file)
    head, size = [], 0
    for line in rest:
        head.append(line)
        size += len(line)
        if len(head) == SNIFFED_LINES or size > _SNIFFED_CHARACTERS:
            break
    # Excel's hint. Blanking it keeps the line numbers.
    if hint := re.fullmatch(r'"?sep=(.)"?\s*[\r\n]', "".join(head[:1])):
        head[0] = "\n"
    delimiter = hint[1] if hint else _delimiter(head)
    lines = chain(head, rest)
    if any_width:
        return _split_in_pieces(lines, delimiter), delimiter
    return _split(_refusing_wide(lines, delimiter), delimiter), delimiter
