"""Numbers as people type them: decimal commas, grouped digits, missing and censored marks."""

from __future__ import annotations

import math
import re
from enum import Enum, auto
from functools import lru_cache

# In a column of numbers, in any case.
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
# In a column of text, exactly so: there "none", "-" and "Na" may be levels.
MISSING_TEXT = frozenset({"", "NA", "N/A", "#N/A", "NaN"})
_SPELLINGS = str.maketrans(
    {"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u2019": " ", "'": " "}
)
# Full-width digits and signs lie at a fixed distance from their ASCII forms.
_SPELLINGS |= {code + 0xFEE0: chr(code) for code in range(0x21, 0x7F)}
# A spreadsheet may guard a cell as '12 or ="12".
_WRAPPED = re.compile(r'="(.*)"|(.*?)\s*%|%\s*(.*)')
_BELOW = re.compile(r"(?:<=?|\u2264)\s*(.+)")
# "Not detected", and "below" a limit of detection, quantification or reporting, as labs write them.
_LIMIT_NAME = r"(?:l?lo[dqr]|[mi]?dl|m?rl|p?ql|l[dq]|(?:the)?(?:detection|reporting)(?:limit)?)"
_UNDETECTED = re.compile(rf"n/?d|no[nt]detect(?:ed)?|undetected|bd|(?:<=?|b|below){_LIMIT_NAME}")
_DURATION = re.compile(r"-?\d{1,9}:[0-5]\d(?::[0-5]\d(?:\.\d+)?)?")
SECONDS_A_DAY = 86_400
# Cells repeat, and judging one is slow. This many answers take about half a megabyte.
_REMEMBERED = 4096


class Kind(Enum):
    """What a cell holds, judged by itself."""

    NUMBER = auto()
    MISSING = auto()
    CENSORED = auto()
    DURATION = auto()
    WORD = auto()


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


def stated_limit(cell: str) -> str | None:
    """The "0,5" of "< 0,5"; "" for a censored cell with no limit, such as "n.d."; else None."""
    cell = cell.translate(_SPELLINGS).strip()
    if (below := _BELOW.fullmatch(cell)) and readings(below[1]):
        return below[1]
    return "" if _UNDETECTED.fullmatch(cell.lower().replace(".", "").replace(" ", "")) else None


def days(cell: str) -> float:
    """The length of a duration written h:mm or h:mm:ss."""
    hours, minutes, seconds, *_ = (*cell.lstrip("-").split(":"), "0")
    sign = -1 if cell.startswith("-") else 1
    return sign * (3600 * int(hours) + 60 * int(minutes) + float(seconds)) / SECONDS_A_DAY


@lru_cache(_REMEMBERED)
def kind(cell: str) -> Kind:
    """What a cell holds. It is a number if it is one under either decimal mark."""
    if cell.replace(".", "", 1).isdecimal():
        return Kind.NUMBER
    if cell.lower() in MISSING:
        return Kind.MISSING
    if cell[0].isalpha() and cell[-1].isdigit():
        return Kind.WORD  # most IDs, which would be slow to rule out by the patterns
    if readings(cell):
        return Kind.NUMBER
    if _DURATION.fullmatch(cell):
        return Kind.DURATION
    return Kind.WORD if stated_limit(cell) is None else Kind.CENSORED


def is_number(cell: str) -> bool:
    """Whether a cell is a number under either decimal mark."""
    return kind(cell) is Kind.NUMBER


def parse(cell: str, decimal: str | None) -> float | str | None:
    """A number, NaN if missing, the cell if it is text, or None if only `decimal` could decide."""
    if decimal and cell.replace(decimal, "", 1).isdecimal():
        return float(cell.replace(decimal, "."))
    if cell.lower() in MISSING:
        return math.nan
    found = readings(cell)
    if len(set(found.values())) > 1:
        return found[decimal] if decimal else None
    return next(iter(found.values()), cell)
