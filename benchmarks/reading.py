"""Time and added memory of reading CSV files, each in a process of its own. Needs Linux."""

from __future__ import annotations

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

ROWS = 1_000_000
# Writing 5 to clear_refs resets Linux's high-water mark of resident memory, which is in KiB.
_READ = """
import sys, time, warnings, pandas, jax_cncdir as cd
def memory(name):
    return next(int(l.split()[1]) for l in open("/proc/self/status") if l.startswith(name))
warnings.simplefilter("ignore")
with open("/proc/self/clear_refs", "w") as file:
    file.write("5")
before, start = memory("VmRSS"), time.perf_counter()
getattr(cd, sys.argv[1])(sys.argv[2])
print(time.perf_counter() - start, 1024 * (memory("VmHWM") - before))
"""


def _tables() -> Iterator[tuple[str, pd.DataFrame]]:
    rng = np.random.default_rng(0)
    percent = pd.DataFrame(100 * rng.dirichlet([2, 3, 4], ROWS), columns=list("abc")).round(2)
    yield "3 percentages", percent
    yield "3 one-digit counts", pd.DataFrame(rng.integers(1, 10, (ROWS, 3))).add_prefix("n")
    yield "100 counts", pd.DataFrame(rng.poisson(3, (ROWS // 20, 100))).add_prefix("n")
    yield "3 percentages, some censored", percent.astype(object).mask(percent < 5, "<5")
    days = np.datetime64("2020-01-01") + rng.integers(0, 999, ROWS)
    sites = rng.choice(["north", "south"], ROWS)
    yield (
        "with an ID, a site and a date",
        percent.assign(id=[f"S{i}" for i in range(ROWS)], site=sites, day=days),
    )


def reading() -> list[list[str]]:
    rows = [["columns", "rows", "file", "function", "time", "added peak memory / file"]]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data.csv"
        for name, table in _tables():
            table.to_csv(path, index=False)
            size = path.stat().st_size
            for function in ("read_table", "read_compositions"):
                command = [sys.executable, "-c", _READ, function, str(path)]
                output = subprocess.run(command, check=True, capture_output=True).stdout
                seconds, added = map(float, output.split())
                figures = [f"`{function}`", f"{seconds:.1f} s", f"{added / size:.1f}"]
                rows.append([name, f"{len(table):,}", f"{size / 1e6:.0f} MB", *figures])
    return rows
