"""Rows of cells, kept compressed: as Python strings they would take 15 times the file's size."""

from __future__ import annotations

import marshal
import zlib
from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import accumulate, compress, count, pairwise, zip_longest
from typing import NamedTuple

Row = list[str]
NumberedRow = tuple[int, Row]

MOST_BYTES = 256 * 2**20
MOST_COLUMNS = 1000
# As many as the largest file can fill. Short rows under a wide header could ask for far more.
_MOST_CELLS = MOST_BYTES // 2
# A block takes about a megabyte when unpacked, and is long enough to share NumPy's overhead.
_BLOCK_CELLS = 2**13
# Enough rows to judge the layout and the decimal mark by.
SAMPLE = 400
# No cell holds a NUL, so it can stand between them.
BETWEEN = "\x00"


def check_size(what: str, size: int) -> None:
    """Refuse more than `MOST_BYTES`."""
    if size > MOST_BYTES:
        raise ValueError(
            f"{what} is {size / 2**20:.0f} MiB, and the limit is {MOST_BYTES // 2**20} MiB; "
            "load it yourself and pass an array to jax_cncdir.fit"
        )


def check_cells(rows: int, columns: int) -> None:
    """Refuse a table of more than `_MOST_CELLS`, empty ones included."""
    if rows * columns > _MOST_CELLS:
        raise ValueError(
            f"the table has {rows} rows of {columns} columns, and the limit is {_MOST_CELLS} "
            "cells; delete the columns that are not needed"
        )


def trimmed(row: Row) -> Row:
    """The cells without their padding, up to the last that holds something."""
    cells = list(map(str.strip, row)) if any(row) else []
    while cells and not cells[-1]:
        cells.pop()
    return cells


def check_width(line: int, row: Row) -> None:
    """Refuse more than `MOST_COLUMNS`."""
    if len(row) > MOST_COLUMNS:
        raise ValueError(
            f"line {line} has {len(row)} columns or more, and the limit is {MOST_COLUMNS}; if "
            "each column is a sample, use --transpose (transpose=True)"
        )


class Block(NamedTuple):
    """A run of rows, with all their cells in one list."""

    lines: list[int]
    widths: list[int]
    cells: list[str]

    def rows(self) -> Iterator[Row]:
        return (self.cells[a:b] for a, b in pairwise(accumulate(self.widths, initial=0)))

    def columns(self) -> list[Sequence[str]]:
        """As far as the last that holds something in these rows."""
        width = max(self.widths)
        if width == min(self.widths):
            return [self.cells[j::width] for j in range(width)]
        return list(zip_longest(*self.rows(), fillvalue=""))

    def add(self, line: int, row: Row) -> None:
        self.lines.append(line)
        self.widths.append(len(row))
        self.cells.extend(row)

    def packed(self) -> bytes:
        # Steps between lines compress to nothing, which the lines themselves do not.
        steps = list(map(int.__sub__, self.lines, [0, *self.lines]))
        return zlib.compress(marshal.dumps((steps, self.widths, BETWEEN.join(self.cells))), 1)

    @classmethod
    def unpacked(cls, packed: bytes) -> Block:
        steps, widths, joined = marshal.loads(zlib.decompress(packed))
        return cls(list(accumulate(steps)), widths, joined.split(BETWEEN))


class Grid:
    """The rows that are not empty, each with the number of its line.

    `unit` is what messages call that number: "line", or "column" in a transposed file.
    """

    def __init__(self, rows: Iterable[NumberedRow], unit: str = "line") -> None:
        self.unit = unit
        self._packed: list[bytes] = []
        self._starts = [0]
        block = Block([], [], [])
        # The block that was last looked into, and where each of its rows ends.
        self._open = (-1, block)
        self._ends: list[int] = []
        for line, row in rows:
            if row := trimmed(row):
                check_width(line, row)
                block.add(line, row)
            if len(block.cells) >= _BLOCK_CELLS:
                self._append(block.packed(), len(block.lines))
                block = Block([], [], [])
        self._append(block.packed(), len(block.lines))

    def _append(self, packed: bytes, rows: int) -> None:
        if rows:
            self._packed.append(packed)
            self._starts.append(self._starts[-1] + rows)

    def __len__(self) -> int:
        return self._starts[-1]

    def numbered(self, i: int) -> NumberedRow:
        """The line and the cells at position i."""
        b = bisect_right(self._starts, i) - 1
        if self._open[0] != b:
            block = Block.unpacked(self._packed[b])
            self._open, self._ends = (b, block), list(accumulate(block.widths, initial=0))
        block, i = self._open[1], i - self._starts[b]
        return block.lines[i], block.cells[self._ends[i] : self._ends[i + 1]]

    def __getitem__(self, i: int) -> Row:
        return self.numbered(i)[1]

    def blocks(self) -> Iterator[tuple[slice, Block]]:
        """Runs of rows, with their positions."""
        for b, packed in enumerate(self._packed):
            yield slice(self._starts[b], self._starts[b + 1]), Block.unpacked(packed)

    def spread(self, start: int = 0) -> Iterator[Row]:
        """A sample of the rows from `start` on, evenly spaced."""
        step = max((len(self) - start) // SAMPLE, 1)
        return (self[i] for i in range(start, len(self), step))

    def keep(self, wanted: Callable[[int, int, Row], bool]) -> None:
        """Drop each row for which `wanted(position, line, cells)` is false."""
        old = list(zip(self._starts, self._packed, strict=False))
        self._packed, self._starts, self._open = [], [0], (-1, Block([], [], []))
        for start, packed in old:
            block = Block.unpacked(packed)
            flags = list(map(wanted, count(start), block.lines, block.rows()))
            if all(flags):
                self._append(packed, len(flags))
                continue
            kept = Block([], [], [])
            for line, row in compress(zip(block.lines, block.rows(), strict=True), flags):
                kept.add(line, row)
            self._append(kept.packed(), len(kept.lines))
