"""Threads, which keep all cores of a single CPU device busy with small compiled programs."""

from __future__ import annotations

import os
from concurrent.futures import ThreadPoolExecutor
from functools import cache

# Beyond this many, they wait for the interpreter's lock.
_MOST = 16


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST))


def threads() -> ThreadPoolExecutor:
    """This process's pool. Its tasks must not wait for other tasks of it."""
    return _pool(os.getpid())
