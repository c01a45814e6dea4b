"""What the command writes: results, safely against interruption, and the compilation cache."""

from __future__ import annotations

import os
import sys
import tempfile
import warnings
from collections.abc import Mapping
from pathlib import Path

import jax

from ..runtime import traces


def require_writable(folder: Path) -> None:
    """Make the folder, and raise now, before any long work, if it cannot be written."""
    folder.mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=folder).close()


def write_whole(files: Mapping[Path, str]) -> None:
    """Write every file beside its place, and only then move each into it."""
    drafts = {path: path.with_name(f".{path.name}.{os.getpid()}.tmp") for path in files}
    try:
        for path, draft in drafts.items():
            with draft.open("w", encoding="utf-8") as file:
                file.write(files[path])
                file.flush()
                os.fsync(file.fileno())
        for path, draft in drafts.items():
            draft.replace(path)
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)


def _user_cache() -> Path:
    if given := os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA"):
        return Path(given)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def use_compilation_cache() -> None:
    """Keep traced and compiled programs between runs, unless there is nowhere to keep them."""
    try:
        folder = Path(os.environ.get("JAX_COMPILATION_CACHE_DIR") or _user_cache() / "jax_cncdir")
        require_writable(folder)
    except (OSError, RuntimeError):  # no home folder is a RuntimeError
        jax.config.update("jax_enable_compilation_cache", False)
        return
    traces.keep_in(folder)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # A full disk or a damaged entry only costs a compilation.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
