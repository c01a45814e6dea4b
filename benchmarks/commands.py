"""Whole processes, from an empty cache."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from . import baselines
from .timing import HEADER, Row, row, seconds


def _run(*arguments: str, folder: str, cache: str | None = None) -> float:
    # JAX's cache alone starts empty; matplotlib keeps its list of fonts.
    environment = {k: v for k, v in os.environ.items() if "CACHE_" not in k or "JAX" not in k}
    if cache:
        environment["JAX_COMPILATION_CACHE_DIR"] = str(Path(folder, cache))
    options = {"check": True, "capture_output": True, "cwd": folder, "env": environment}
    return seconds(lambda: subprocess.run([sys.executable, *arguments], **options).returncode)


def commands(repeats: int = 3) -> list[Row]:
    rng, times = np.random.default_rng(0), []
    many_parts = rng.dirichlet(rng.uniform(0.5, 3, 200), 300)
    header = ",".join(f"part{j}" for j in range(200))
    for i in range(repeats):
        with tempfile.TemporaryDirectory() as folder:
            run = partial(_run, folder=folder)
            analysis = partial(run, "-m", "jax_cncdir", "run", "longleaf", cache="longleaf")
            times.append([analysis(), run("-c", baselines.COLD_NUTS), analysis()])
            if i == 0:
                np.savetxt(
                    Path(folder, "x.csv"), many_parts, "%.9e", ",", header=header, comments=""
                )
                wide = run("-m", "jax_cncdir", "fit", "x.csv", cache="wide")
    cold, baseline, warm = np.median(times, axis=0)
    against = "a cold NumPyro NUTS run (500 + 500) on its Dirichlet"
    work = "`cncdir fit` on 300 Dirichlet rows of 200 parts, all families, cold (one run)"
    rows = [
        HEADER,
        row("`cncdir run longleaf` with its report, cold", against, cold, baseline),
        row("the same, second run", against, warm, baseline),
        row(work, "`cncdir run longleaf`, cold", wide, cold),
    ]
    return [cells[:-1] for cells in rows]
