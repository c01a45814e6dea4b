"""Traced programs kept on disk, through `jax.export`.

JAX's persistent cache saves compiling, but finds a program only after tracing it, which takes most
of a second run of the command. A file's name is a digest of all that its program depends on.
"""

from __future__ import annotations

import hashlib
import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
import numpyro
import scipy
from jax import export

_folder: Path | None = None
_DIGEST_BYTES = 32


def keep_in(folder: Path | None) -> None:
    """Keep traces in this folder from now on, or nowhere."""
    global _folder
    _folder = folder


@cache
def _code_digest() -> str:
    """Changes with any of the package's source, so that an edited install never meets old code."""
    digest = hashlib.sha256(
        repr([m.__version__ for m in (jax, jaxlib, np, numpyro, scipy)]).encode()
    )
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


def _read(path: Path) -> export.Exported | None:
    """None if the file is absent or damaged."""
    with suppress(OSError):
        content = path.read_bytes()
        if hashlib.sha256(content[_DIGEST_BYTES:]).digest() == content[:_DIGEST_BYTES]:
            return export.deserialize(bytearray(content[_DIGEST_BYTES:]))
    return None


def _write(path: Path, traced: export.Exported) -> None:
    """A full disk only costs the next run a trace."""
    content = traced.serialize()
    with suppress(OSError), tempfile.TemporaryDirectory(dir=path.parent) as drafts:
        draft = Path(drafts, path.name)
        draft.write_bytes(hashlib.sha256(content).digest() + content)
        os.replace(draft, path)


def kept(f: Callable[..., Any], name: str) -> Callable[..., Any]:
    """For use under `jit`: f, but from its trace on disk if there is one."""

    def call(*args: Any) -> Any:
        if _folder is None:
            return f(*args)
        shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), args)
        key = (
            name,
            shapes,
            jax.default_backend(),
            jax.config.values["jax_enable_x64"],
            _code_digest(),
        )
        path = _folder / f"trace-{hashlib.sha256(repr(key).encode()).hexdigest()}"
        if (traced := _read(path)) is None:
            traced = export.export(jax.jit(f))(*shapes)
            _write(path, traced)
        return traced.call(*args)

    return call
