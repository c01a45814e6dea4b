"""Writing files so that an interruption leaves neither half a file nor a draft."""

from __future__ import annotations

import os
import secrets
import tempfile
import threading
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

_drafts: set[Path] = set()
# Held while a draft is made or moved, but not while it is filled, which can be slow.
_naming = threading.Lock()


def require_writable(folder: Path) -> None:
    """Make the folder, and raise now, before any long work, if it cannot be written."""
    folder.mkdir(parents=True, exist_ok=True)
    with _naming:  # not every system has temporary files without a name
        tempfile.TemporaryFile(dir=folder).close()


def write_whole(files: Mapping[Path, bytes]) -> None:
    """Write every file beside its place, and only then move each into it."""
    drafts = {path: path.with_name(f".{path.name}.{secrets.token_hex(4)}.tmp") for path in files}
    try:
        for path, draft in drafts.items():
            with _naming:
                _drafts.add(draft)
                file = draft.open("wb")
            with file:
                file.write(files[path])
                file.flush()
                os.fsync(file.fileno())
        with _naming:
            for path, draft in drafts.items():
                draft.replace(path)
    finally:
        with _naming:
            for draft in drafts.values():
                _discard(draft)


def _discard(draft: Path) -> None:
    with suppress(OSError):
        draft.unlink()
    _drafts.discard(draft)


def stop_writing() -> None:
    """Delete all drafts and halt every writer for good, in a process that is about to end."""
    _naming.acquire()
    for draft in list(_drafts):
        _discard(draft)
