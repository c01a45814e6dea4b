"""The command as a process: its messages and its exit status."""

from __future__ import annotations

import gc
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from jax.errors import JaxRuntimeError

from ..data.notices import DataNotice
from ..runtime import cache
from ..runtime.interruption import INTERRUPTED, exit_on_interrupt
from ..text import printable
from . import arguments
from .streams import lasting_streams


def _say(label: str, message: object) -> None:
    print(f"{label}: {printable(str(message))}", file=sys.stderr)


@contextmanager
def _shown_notices() -> Iterator[list[str]]:
    """Print each warning as one line, and collect those about the data."""
    notices: list[str] = []

    def show(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        if not issubclass(category, DataNotice):
            _say("warning", message)
        elif str(message) not in notices:  # each family reads the same formulas
            notices.append(str(message))
            _say("notice", message)

    with warnings.catch_warnings():
        warnings.simplefilter("always", DataNotice)
        warnings.filterwarnings("ignore", category=FutureWarning, module="arviz")
        warnings.showwarning = show
        yield notices


def _cause(error: Exception) -> str | None:
    """What to tell the user, or None for a fault of the package, which keeps its traceback."""
    text = str(error)
    # XLA has one class for all its errors.
    exhausted = isinstance(error, JaxRuntimeError) and (
        "RESOURCE_EXHAUSTED" in text or "out of memory" in text.lower()
    )
    if exhausted or isinstance(error, MemoryError):
        detail = f" ({text.splitlines()[0]})" if text else ""
        return f"out of memory{detail}; try fewer rows, parts or draws, or one family at a time"
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    return text if isinstance(error, ValueError | OSError) else None


def _status(argv: Sequence[str] | None) -> int:
    with lasting_streams():
        args = arguments.parse(argv)
        try:
            with _shown_notices() as notices, cache.managed():
                args.command(args, notices)
        except KeyboardInterrupt:
            print("interrupted", file=sys.stderr)
            return INTERRUPTED
        except Exception as error:
            if (cause := _cause(error)) is None:
                raise
            _say("error", cause)
            return 1
    return 0


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command. The status is 0, or 1 for an error, 2 for bad usage, 130 if interrupted.

    Without `argv` the process is the command, and Ctrl-C ends it at once. With `argv` the process
    is the caller's: Ctrl-C returns 130 when the compiling or fitting under way has finished.
    """
    if argv is not None:
        return _status(argv)
    # What the imports made lives to the end, so the collector need not scan it again and again.
    gc.freeze()
    with exit_on_interrupt():
        return _status(None)
