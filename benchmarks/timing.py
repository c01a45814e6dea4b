"""Timing work beside its baseline. Calls alternate, so that both meet the same load."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

Row = list[str]
Call = Callable[[], Any]
HEADER = ["work", "against", "time", "its time", "ratio", "compiling"]


def seconds(call: Call) -> float:
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def medians(*calls: Call, repeats: int = 21) -> list[float]:
    return np.median([[seconds(call) for call in calls] for _ in range(repeats)], axis=0).tolist()


def compiled(f: Callable[..., Any], *args: Any) -> tuple[Call, float]:
    """A call without arguments, and the time to trace and compile it from nothing."""
    args = jax.device_put(args)
    jax.clear_caches()
    start = time.perf_counter()
    program = jax.jit(f).lower(*args).compile()
    return partial(program, *args), time.perf_counter() - start


def _shown(duration: float) -> str:
    return f"{duration:.3g} s" if duration >= 1 else f"{1e3 * duration:.3g} ms"


def row(work: str, against: str, ours: float, theirs: float, compiling: float | None = None) -> Row:
    """A line under `HEADER`, from times in seconds. It is also printed, to show progress."""
    if ours < theirs:
        ratio = f"{theirs / ours:.3g} times faster"
    else:
        ratio = f"{ours / theirs:.3g} times as long"
    cells = [work, against, _shown(ours), _shown(theirs), ratio]
    cells.append("" if compiling is None else f"{compiling:.1f} s")
    print(*cells, sep=" | ", file=sys.stderr, flush=True)
    return cells


def versus(work: str, against: str, ours: tuple[Call, float], theirs: tuple[Call, float]) -> Row:
    """The `row` of two results of `compiled`."""
    own, other = medians(ours[0], theirs[0])
    return row(work, against, own, other, ours[1])
