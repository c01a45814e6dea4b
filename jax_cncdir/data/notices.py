"""How the package tells users what it did to their data."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterable
from itertools import islice
from types import FrameType


class DataNotice(UserWarning):
    """Data were changed or interpreted in a way that the user should know of."""


def notify(message: str, category: type[Warning] = DataNotice) -> None:
    """Warn at the first caller outside this package."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("jax_cncdir"):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def listing(items: Iterable[object], most: int = 12) -> str:
    """Items joined by commas, with a count in place of those past `most`."""
    items = iter(items)
    shown = ", ".join(str(item) for item in islice(items, most))
    more = sum(1 for _ in items)
    return f"{shown} and {more} more" if more else shown
