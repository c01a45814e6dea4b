"""`fit_model` beside `fit`, and its memory at a million rows. Needs Linux."""

from __future__ import annotations

import subprocess
import sys
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import numpyro
from numpyro.distributions import constraints

import jax_cncdir as cd

from .timing import HEADER, Row, medians, row, seconds

MANY_ROWS, _PIECE = 10**6, 10**4


def model(family: Any, x: np.ndarray) -> None:
    """What `fit` estimates, from the plain start of ones."""
    values = [
        numpyro.param(name, np.ones(3), constraint=constraints.positive)
        for name in family.arg_constraints
        if name != "tilt"
    ]
    if family is cd.KummerBeta:
        values.append(numpyro.param("tilt", 0.0))
    with numpyro.plate("rows", len(x)):
        numpyro.sample("x", family(*values), obs=x)


def any_model() -> list[Row]:
    rows, x = [[*HEADER, "peak memory"]], cd.datasets.longleaf()
    for family in (cd.Dirichlet, cd.CNcDir, cd.NcDir, cd.KummerBeta):
        ours, theirs = partial(cd.fit_model, model, family, x), partial(cd.fit, family, x)
        first = seconds(ours)
        assert abs(ours().log_likelihood - theirs().log_likelihood) < 1e-6
        own, other = medians(ours, theirs)
        work = f"`fit_model`, {family.__name__}, longleaf"
        rows.append([*row(work, "`fit`", own, other, first - own), ""])
    command = [sys.executable, "-m", __name__]
    output = subprocess.run(command, check=True, capture_output=True).stdout
    duration, peak = map(float, output.split())
    work = f"`fit_model`, CNcDir, {MANY_ROWS:,} rows, first call"
    return [*rows, [work, "", f"{duration:.1f} s", "", "", "", f"{peak / 1e9:.2f} GB"]]


def _many_rows() -> None:
    """Print the time, and this process's peak memory in bytes."""
    # Draws come in pieces, so that the peak is the fit's and not the simulation's.
    with jax.enable_x64(True):
        law = cd.CNcDir(1.0, [42.8, 48.8, 44.2])
        keys = map(jax.random.key, range(MANY_ROWS // _PIECE))
        x = np.concatenate([law.sample(key, (_PIECE,)) for key in keys])

    def run() -> None:
        assert cd.fit_model(model, cd.CNcDir, x).converged

    print(seconds(run))
    print(1024 * int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]))


if __name__ == "__main__":
    _many_rows()
