"""Traced programs kept in JAX's cache folder, through `jax.export`.

JAX's persistent cache saves compiling, but finds a program only after tracing it, which takes most
of a second run. A file is named by its program's fingerprint, and begins with a checksum.
"""

from __future__ import annotations

import hashlib
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
from jax import export

from . import cache, files
from .fingerprints import fingerprint

_CHECKSUM_BYTES = 32
# With one of these, JAX runs a program step by step, or on a platform other than its default.
_UNEXPORTED = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs", "jax_default_device")


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def _read(path: Path) -> export.Exported | None:
    """None if the file is absent or damaged."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    checksum, content = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
    if checksum != _checksum(path, content):
        return None
    with suppress(OSError):
        path.touch()  # trimming spares what was used last
    return export.deserialize(bytearray(content))


def _trace_into(path: Path, f: Callable[..., Any], shapes: Any) -> export.Exported:
    start = time.perf_counter()
    traced = export.export(jax.jit(f))(*shapes)
    seconds = time.perf_counter() - start
    # A full disk, or a class that JAX cannot serialise, only costs the next run a trace.
    with suppress(OSError, ValueError):
        content = bytes(traced.serialize())
        if cache.worth_keeping(seconds, len(content)):
            path.parent.mkdir(parents=True, exist_ok=True)
            files.write_whole({path: _checksum(path, content) + content})
            cache.trim_traces(path.parent)
    return traced


def kept(f: Callable[..., Any], name: str) -> Callable[..., Any]:
    """For use under `jit`: f, but from its trace on disk if there is one."""

    def call(*args: Any) -> Any:
        folder = cache.folder()
        if folder is None or any(jax.config.values[setting] for setting in _UNEXPORTED):
            return f(*args)
        shapes = jax.eval_shape(lambda: args)
        key = fingerprint(f, name, shapes)
        if key is None:
            return f(*args)
        path = folder / f"trace-{key}"
        return (_read(path) or _trace_into(path, f, shapes)).call(*args)

    return call
