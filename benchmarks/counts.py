"""The probability of counts: its time beside NumPyro's, and its memory."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist

import jax_cncdir as cd

from .timing import HEADER, Row, compiled, medians, row

ROWS, PARTS, TOTAL = 5000, 3, 1000
NONCENTRALITY = {cd.CNcDir: 45.0, cd.NcDir: 3.0}


def table(rows: int = ROWS, parts: int = PARTS, total: int = TOTAL) -> np.ndarray:
    rng = np.random.default_rng(0)
    return rng.multinomial(total, rng.dirichlet(np.full(parts, 3.0), rows))


def gradient(law: Callable[..., Any]) -> Callable[..., Any]:
    """The value and gradient of the log-likelihood, where `law` takes parameters and totals."""
    return jax.value_and_grad(lambda p, n: law(*p, n.sum(-1)).log_prob(n).sum())


def ours(family: Any) -> Callable[..., Any]:
    return gradient(lambda alpha, rate, total: family(alpha, rate).multinomial(total))


def working_memory(rows: int, parts: int) -> float:
    """The megabytes that XLA sets aside for the temporary arrays of CNcDir's gradient."""
    parameters = np.ones(parts), np.full(parts, NONCENTRALITY[cd.CNcDir])
    program = jax.jit(ours(cd.CNcDir)).lower(parameters, table(rows, parts)).compile()
    return program.memory_analysis().temp_size_in_bytes / 1e6


def counts() -> list[Row]:
    lines, alpha, n = [HEADER], np.ones(PARTS), table()
    baseline = compiled(gradient(dist.DirichletMultinomial), (alpha,), n)[0]
    for family, rate in NONCENTRALITY.items():
        call, compiling = compiled(ours(family), (alpha, rate * alpha), n)
        # The same program serves any totals.
        large = jax.device_put(((alpha, rate * alpha), table(total=10**6)))
        own, other, at_large = medians(call, baseline, lambda f=call.func, x=large: f(*x))
        work = f"{family.__name__}, lambda {rate:g}: value and gradient, {ROWS:,} rows of {PARTS}"
        lines.append(row(work, "NumPyro's `DirichletMultinomial`", own, other, compiling))
        lines.append(row("the same, totals of 1,000,000", f"totals of {TOTAL:,}", at_large, own))
    small = working_memory(50_000, 10)
    for rows, parts in [(500_000, 10), (50_000, 100)]:
        size = working_memory(rows, parts)
        work = f"CNcDir: working memory, {rows:,} rows of {parts}"
        ratio = f"{size / small:.3g} times as much"
        lines.append([work, "50,000 rows of 10", f"{size:.0f} MB", f"{small:.0f} MB", ratio, ""])
    return lines
