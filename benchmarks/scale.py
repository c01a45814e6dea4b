"""Time and peak memory at n and 10 n, each in a process of its own. Needs Linux."""

from __future__ import annotations

import subprocess
import sys

# Draws come in pieces, so that the peak is the fit's and not the simulation's.
_FIT = """
import sys, time, jax, numpy as np, jax_cncdir as cd
family, rate, n = getattr(cd, sys.argv[1]), float(sys.argv[2]), int(sys.argv[3])
with jax.enable_x64(True):
    law = family([1.0, 1.0, 1.0], rate * np.array([0.95, 1.08, 0.98]))
    x = np.concatenate([law.sample(jax.random.key(i), (10_000,)) for i in range(n // 10_000)])
times = []
for _ in range(2):
    start = time.perf_counter()
    assert cd.fit(family, x).converged
    times.append(time.perf_counter() - start)
print(times[1])
"""
# Linux's own high-water mark, in KiB: `getrusage` would count the parent's memory too.
_PEAK = """
print(next(line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM")))
"""


def scale() -> list[list[str]]:
    rows = [["work", "rows", "time, compiled", "peak memory of the process"]]
    for family, rate, most in [("CNcDir", "45", 10**7), ("NcDir", "3.2", 10**6)]:
        for n in (most // 10, most):
            command = [sys.executable, "-c", _FIT + _PEAK, family, rate, str(n)]
            seconds, peak = map(
                float, subprocess.run(command, check=True, capture_output=True).stdout.split()
            )
            memory = f"{peak * 1024 / 1e9:.2f} GB"
            rows.append([f"`fit`, {family}", f"{n:,}", f"{seconds:.1f} s", memory])
    return rows
