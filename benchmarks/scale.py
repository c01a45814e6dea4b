"""Time and peak memory at n and 10 n, each in a process of its own."""

from __future__ import annotations

import subprocess
import sys

# Draws come in pieces, so that the peak is the fit's and not the simulation's.
_FIT = """
import resource, sys, time, jax, numpy as np, jax_cncdir as cd
family, rate, n = getattr(cd, sys.argv[1]), float(sys.argv[2]), int(sys.argv[3])
with jax.enable_x64(True):
    law = family([1.0, 1.0, 1.0], rate * np.array([0.95, 1.08, 0.98]))
    x = np.concatenate([law.sample(jax.random.key(i), (10_000,)) for i in range(n // 10_000)])
times = []
for _ in range(2):
    start = time.perf_counter()
    assert cd.fit(family, x).converged
    times.append(time.perf_counter() - start)
print(times[1], resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""
_READ = """
import resource, sys, tempfile, time, numpy as np, pandas, jax_cncdir as cd
with tempfile.NamedTemporaryFile(suffix=".csv") as file:
    x = 100 * np.random.default_rng(0).dirichlet([2, 3, 4], int(sys.argv[1]))
    np.savetxt(file.name, x, "%.2f", ",", header="a,b,c", comments="")
    start = time.perf_counter()
    cd.read_compositions(file.name)
    print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""


def scale() -> list[list[str]]:
    rows = [["work", "rows", "time, compiled", "peak memory of the process"]]
    unit = 1 if sys.platform == "darwin" else 1024
    for work, code, arguments, most in [
        ("`fit`, CNcDir", _FIT, ["CNcDir", "45"], 10**7),
        ("`fit`, NcDir", _FIT, ["NcDir", "3.2"], 10**6),
        ("`read_compositions`, CSV", _READ, [], 10**6),
    ]:
        for n in (most // 10, most):
            command = [sys.executable, "-c", code, *arguments, str(n)]
            seconds, peak = map(
                float, subprocess.run(command, check=True, capture_output=True).stdout.split()
            )
            rows.append([work, f"{n:,}", f"{seconds:.1f} s", f"{peak * unit / 1e9:.2f} GB"])
    return rows
