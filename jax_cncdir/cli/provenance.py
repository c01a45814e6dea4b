"""What made a report: the files, the options and the versions."""

from __future__ import annotations

import hashlib
import platform
from collections.abc import Iterator, Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

from numpyro.distributions import Distribution

from .. import __version__
from ..models.families import Family
from ..text import Summary, Table

_LIBRARIES = ("jax", "numpyro", "numpy", "scipy")


def _describe_file(path: Path) -> str:
    """Its name and checksum. Reports are passed around, so its folder is left out."""
    if not path.is_file():  # a pipe cannot be read twice
        return path.name
    with path.open("rb") as file:
        return f"{path.name}, SHA-256 {hashlib.file_digest(file, 'sha256').hexdigest()}"


def _shown(value: Any) -> str:
    if isinstance(value, Path):
        return _describe_file(value)
    if isinstance(value, Family):
        return value.name
    if isinstance(value, Distribution):
        arguments = {name: getattr(value, name) for name in value.arg_constraints}
        return f"{type(value).__name__}{_shown(arguments)}"
    if isinstance(value, list):
        return f"[{', '.join(map(_shown, value))}]"
    if isinstance(value, Mapping):
        return f"({', '.join(f'{key} = {_shown(item)}' for key, item in value.items())})"
    return "free" if value is None else str(value)


def _options(table: Mapping[str, Any], prefix: str = "") -> Iterator[list[str]]:
    """Each option that is set, under its key in a config."""
    for key, value in table.items():
        if isinstance(value, Mapping):
            yield from _options(value, f"{prefix}{key}.")
        elif value is not None and value is not False and value != []:
            yield [f"{prefix}{key}", _shown(value)]


def provenance(config: Mapping[str, Any]) -> Summary:
    """Enough to make the same report again."""
    versions = [f"jax_cncdir {__version__}", f"Python {platform.python_version()}"]
    versions += [f"{name} {metadata.version(name)}" for name in _LIBRARIES]
    options = {key: value for key, value in config.items() if key not in ("title", "version")}
    return Summary(
        "How this report was made",
        Table(["option", "value"], list(_options(options)), labels=2),
        f"Versions: {', '.join(versions)}.",
    )
