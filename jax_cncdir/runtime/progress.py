"""Progress bars, on standard error."""

from __future__ import annotations

from typing import Any

from tqdm import tqdm


def progress_bar(total: int, description: str, shown: bool) -> Any:
    """A text bar, which needs no widgets in a notebook."""
    return tqdm(total=total, desc=description, disable=not shown, mininterval=0.5)
