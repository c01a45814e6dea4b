"""A digest of all that a traced program depends on, or None where that cannot be known."""

from __future__ import annotations

import gc
import hashlib
import sys
import sysconfig
from collections.abc import Iterable
from functools import cache
from importlib import metadata
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

import jax
from numpyro.distributions import Distribution

_PACKAGE = __name__.partition(".")[0]
# Their versions, and Python's, stand for their code.
_LIBRARIES = ("jax", "jaxlib", "numpy", "numpyro", "optax", "scipy")
# JAX's other settings all enter the digest: few change a trace, but which do varies by release.
_IDLE_SETTINGS = ("cache", "jax_log")


def _sources() -> list[tuple[Path, int, int]]:
    """Each of the package's files, with its size and its time of change."""
    try:
        paths = sorted(Path(__file__).parents[1].rglob("*.py"))
        return [(path, path.stat().st_size, path.stat().st_mtime_ns) for path in paths]
    except OSError:
        return []


_IMPORTED_SOURCES = _sources()


@cache
def _code_digest() -> str:
    versions = [sys.version_info[:2], *map(metadata.version, _LIBRARIES), jax.__version__]
    digest = hashlib.sha256(repr(versions).encode())
    for path, _, _ in _IMPORTED_SOURCES:
        digest.update(path.read_bytes())
    return digest.hexdigest()


def _origin(item: type | FunctionType | ModuleType) -> str:
    """The top-level package that defined it."""
    if isinstance(item, FunctionType):  # `functools.wraps` copies __module__, but not this
        name = item.__globals__.get("__name__", "")
        return "collections" if name.startswith("namedtuple_") else name.partition(".")[0]
    return (item.__module__ if isinstance(item, type) else item.__name__).partition(".")[0]


def _is_covered(item: type | FunctionType | ModuleType) -> bool:
    origin = _origin(item)
    if origin in sys.stdlib_module_names:  # a user's file may have such a name too
        file = getattr(sys.modules.get(origin), "__file__", None)
        return file is None or Path(file).is_relative_to(sysconfig.get_path("stdlib"))
    return origin in (_PACKAGE, *_LIBRARIES)


def _held_by(item: Any) -> Iterable[Any]:
    """What an object carries with it; not the globals of its module."""
    if isinstance(item, FunctionType):
        return [item.__closure__, item.__defaults__, item.__kwdefaults__]
    if isinstance(item, type) and _origin(item) == _PACKAGE:
        members = [x for name, x in vars(item).items() if name != "__annotations__"]
        return [*item.__bases__, *members]
    if isinstance(item, type | ModuleType):
        return []
    if "__wrapped__" in getattr(item, "__dict__", ()):  # what it remembers is no part of it
        return [item.__wrapped__]
    return [type(item), *gc.get_referents(item)]


def _holds_other_code(root: Any) -> bool:
    """Whether it holds a class or function, such as a user's family, that no digest covers."""
    waiting, seen = [root], {}
    while waiting:
        item = waiting.pop()
        if id(item) not in seen:
            seen[id(item)] = item
            if isinstance(item, type | FunctionType | ModuleType) and not _is_covered(item):
                return True
            waiting.extend(_held_by(item))
    return False


def fingerprint(f: Any, name: str, arguments: Any) -> str | None:
    """For f on arguments of these shapes and types. `name` describes the values that f holds."""
    # After an edit or an upgrade, the files no longer say what is running.
    if not _IMPORTED_SOURCES or _sources() != _IMPORTED_SOURCES:
        return None
    if _holds_other_code((f, arguments)):
        return None
    settings = {
        setting: value
        for setting, value in sorted(jax.config.values.items())
        if not any(word in setting for word in _IDLE_SETTINGS)
    }
    context = jax.default_backend(), jax.sharding.get_abstract_mesh(), Distribution._validate_args
    try:
        code = _code_digest()
    except (OSError, metadata.PackageNotFoundError):
        return None
    key = name, jax.tree.flatten(arguments), settings, context, code
    return hashlib.sha256(repr(key).encode()).hexdigest()
