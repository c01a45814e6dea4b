"""The folder of compiled and traced programs: where it is, its size, and its damaged entries.

JAX's settings govern it throughout. docs/cache.md lists them.
"""

from __future__ import annotations

import os
import re
import sys
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import jax
from jax.experimental.compilation_cache.compilation_cache import reset_cache

# Bytes, unless the user sets a limit: room for some hundreds of models.
DEFAULT_LIMIT = 2**28
_UNLIMITED = -1

_ENABLED = "jax_enable_compilation_cache"
_FOLDER = "jax_compilation_cache_dir"
_LIMIT = "jax_compilation_cache_max_size"
_LEAST_SECONDS = "jax_persistent_cache_min_compile_time_secs"
_LEAST_BYTES = "jax_persistent_cache_min_entry_size_bytes"
_JAX_DEFAULTS = {_LIMIT: _UNLIMITED, _LEAST_SECONDS: 1.0, _LEAST_BYTES: 0}

# Only files with such names are ever deleted. A killed process may leave the draft of a trace.
_TRACE = re.compile(r"trace-[0-9a-f]{64}|\.trace-[0-9a-f]{64}\.[0-9a-f]+\.tmp")
_COMPILED = re.compile(r".+-[0-9a-f]{64}-cache")
_JAX_WARNING = r"Error (?P<step>reading|writing) persistent compilation cache .*?'(?P<program>.*?)'"


def _chosen(setting: str, otherwise: float) -> Any:
    """The user's value for one of JAX's settings, if there is one."""
    value = jax.config.values[setting]
    is_set = setting.upper() in os.environ or value != _JAX_DEFAULTS[setting]
    return value if is_set else otherwise


def folder() -> Path | None:
    """JAX's cache folder, if it has one that is in use and is not a URL."""
    settings = jax.config.values
    name = str(settings[_FOLDER] or "")
    in_use = name and settings[_ENABLED] and settings[_LIMIT] != 0
    return Path(name) if in_use and "://" not in name else None


def worth_keeping(seconds: float, size: int) -> bool:
    """Whether a trace that took so long, and has so many bytes, meets the user's minima."""
    return seconds >= _chosen(_LEAST_SECONDS, 0) and size >= _chosen(_LEAST_BYTES, 0)


def _entries(place: Path, *kinds: re.Pattern[str]) -> dict[Path, os.stat_result]:
    found = {}
    with suppress(OSError):
        for path in place.iterdir():
            with suppress(OSError):  # another process may be trimming too
                named = any(kind.fullmatch(path.name) for kind in kinds)
                if named and path.is_file() and not path.is_symlink():
                    found[path] = path.stat()
    return found


def _stamp(entry: Path) -> Path:
    """Where JAX notes the last use of a compiled program, if it enforces a limit itself."""
    return entry.with_name(entry.name.removesuffix("-cache") + "-atime")


def _delete(entry: Path) -> None:
    with suppress(OSError):
        entry.unlink()
        if _COMPILED.fullmatch(entry.name):
            _stamp(entry).unlink()


def _trim(entries: dict[Path, os.stat_result], limit: int) -> None:
    """Delete the entries that were used longest ago, until the rest fit."""
    if limit == _UNLIMITED:
        return
    total = sum(status.st_size for status in entries.values())
    fitting = {path for path, status in entries.items() if status.st_size <= limit}
    last_use = {path: max(status.st_atime, status.st_mtime) for path, status in entries.items()}
    for path in sorted(entries, key=lambda path: (path in fitting, last_use[path])):
        if total > limit:
            _delete(path)
            total -= entries[path].st_size


def trim_traces(place: Path) -> None:
    """Hold the traces to the limit."""
    _trim(_entries(place, _TRACE), _chosen(_LIMIT, DEFAULT_LIMIT))


def _add_stamps(place: Path) -> None:
    """JAX cannot enforce a limit, in another process, on a folder where an entry has none."""
    for path, status in _entries(place, _COMPILED).items():
        with suppress(OSError), _stamp(path).open("xb") as stamp:
            stamp.write(status.st_mtime_ns.to_bytes(8, "little"))


def _is_intact(entry: Path) -> bool:
    """By zlib's checksum. If JAX compressed it in another way, it counts as damaged."""
    try:
        zlib.decompress(entry.read_bytes())
    except (OSError, zlib.error):
        return False
    return True


def _drop_damaged(place: Path, program: str) -> None:
    """JAX names only the program that it could not read, and never overwrites an entry."""
    suspects = [p for p in _entries(place, _COMPILED) if p.name.rsplit("-", 2)[0] == program]
    for path in [path for path in suspects if not _is_intact(path)] or suspects:
        _delete(path)


@contextmanager
def _mending(place: Path) -> Iterator[None]:
    """A damaged entry or a full disk costs one compilation, and no warning."""
    show_other = warnings.showwarning

    def show(message: Warning | str, *details: Any) -> None:
        fault = re.match(_JAX_WARNING, str(message))
        if fault is None:
            show_other(message, *details)
        elif fault["step"] == "reading":
            _drop_damaged(place, fault["program"])

    with warnings.catch_warnings():
        warnings.filterwarnings("always", _JAX_WARNING)
        warnings.showwarning = show  # type: ignore[assignment]
        yield


def _own_folder() -> Path | None:
    """The package's folder in the user's cache, unless it cannot be made."""
    with suppress(OSError, RuntimeError):  # no home folder is a RuntimeError
        usual = "Library/Caches" if sys.platform == "darwin" else ".cache"
        home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
        place = Path(home or Path.home() / usual, "jax_cncdir")
        place.mkdir(mode=0o700, parents=True, exist_ok=True)
        return place
    return None


@contextmanager
def _with_settings(settings: dict[str, Any]) -> Iterator[None]:
    def update(values: dict[str, Any]) -> None:
        for name, value in values.items():
            jax.config.update(name, value)
        reset_cache()  # JAX reads them once

    before = {name: jax.config.values[name] for name in settings}
    update(settings)
    try:
        yield
    finally:
        update(before)


@contextmanager
def managed() -> Iterator[None]:
    """For a command: keep programs even if the user named no folder, and look after the folder."""
    settings = jax.config.values
    is_own = not settings[_FOLDER]
    if not settings[_ENABLED] or settings[_LIMIT] == 0:
        with _with_settings({_ENABLED: False}):
            yield
        return
    place = _own_folder() if is_own else folder()
    if place is None:
        yield
        return
    # In a folder of the user's, compiled programs may be another project's, and have JAX's limit.
    limit = _chosen(_LIMIT, DEFAULT_LIMIT if is_own else _UNLIMITED)
    # JAX's own trimming needs the filelock package, and would not count the traces.
    changes = {_FOLDER: str(place), _LIMIT: _UNLIMITED, _LEAST_SECONDS: _chosen(_LEAST_SECONDS, 0)}
    try:
        with _with_settings(changes), _mending(place):
            yield
    finally:
        _trim(_entries(place, _TRACE, _COMPILED), limit)
        if settings[_LIMIT] != _UNLIMITED:
            _add_stamps(place)
