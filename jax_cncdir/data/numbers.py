"""Numbers as people type them: decimal commas, grouped digits, percent signs, missing marks."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable

MISSING = frozenset(
    {
        "",
        "na",
        "n/a",
        "n.a.",
        "#n/a",
        "nan",
        "null",
        "none",
        "<na>",
        "-",
        "--",
        "\u2013",
        "\u2014",
        ".",
        "?",
    }
)
_SPELLINGS = str.maketrans(
    {"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u2019": " ", "'": " "}
)
# Full-width digits and signs lie at a fixed distance from their ASCII forms.
_SPELLINGS |= {code + 0xFEE0: chr(code) for code in range(0x21, 0x7F)}
# A spreadsheet may guard a cell as '12 or ="12".
_WRAPPED = re.compile(r'="(.*)"|(.*?)\s*%|%\s*(.*)')


def _pattern(point: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[ {group}]\d{{3}})+)"
    return re.compile(rf"[+-]?(?:{whole}(?:[{point}]\d*)?|[{point}]\d+)(?:[eE][+-]?\d+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def _bare(cell: str) -> str:
    cell = cell.translate(_SPELLINGS).strip()
    wrapped = _WRAPPED.fullmatch(cell)
    return wrapped[wrapped.lastindex or 0] if wrapped else cell


def readings(cell: str) -> dict[str, float]:
    """The value of a cell under each decimal mark for which it is a number."""
    cell = _bare(cell)
    return {
        point: float(cell.replace(" ", "").replace(group, "").replace(point, "."))
        for point, group in (".,", ",.")
        if _PATTERNS[point].fullmatch(cell)
    }


def is_number(cell: str) -> bool:
    """Whether a cell is a number under either decimal mark."""
    return bool(readings(cell))


def marks_in_use(cells: Iterable[str]) -> set[str]:
    """The decimal marks of the cells that can be read in only one way."""
    return {mark for cell in cells if len(found := readings(cell)) == 1 for mark in found}


def parse(cell: str, decimal: str | None) -> float | str | None:
    """A number, NaN if missing, the cell if it is text, or None if only `decimal` could decide."""
    if decimal == "." and cell.replace(".", "", 1).isdecimal():
        return float(cell)
    if cell.lower() in MISSING:
        return math.nan
    found = readings(cell)
    if len(set(found.values())) > 1:
        return found[decimal] if decimal else None
    return next(iter(found.values()), cell)
