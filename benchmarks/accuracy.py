"""Worst errors against arbitrary precision, over random points of each function's range."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jax_cncdir as cd
from tests import reference


def _row(
    name: str, ours: Callable[..., Any], true: Callable[..., Any], points: np.ndarray
) -> list[str]:
    points = points.astype(np.float32)  # so that both precisions see the same numbers
    expected = [
        np.array(x)
        for x in zip(*(reference.derivatives(true, p) for p in points.tolist()), strict=True)
    ]
    jet = jax.jit(lambda p: (ours(p), jax.grad(ours)(p), jax.hessian(ours)(p)))
    cells = [name, str(len(points))]
    for dtype in (np.float64, np.float32):
        got = zip(*map(jet, points.astype(dtype)), strict=True)
        cells.append(
            ", ".join(f"{reference.error(x, y):.0e}" for x, y in zip(got, expected, strict=True))
        )
    return cells


def accuracy() -> list[list[str]]:
    rng = np.random.default_rng(0)

    def spread(low: list[float], high: list[float], count: int) -> np.ndarray:
        return np.exp(rng.uniform(np.log(low), np.log(high), (count, len(low))))

    kummer = spread([1e-2, 1e-2, 1e-4], [2e3, 2e3, 1e6], 200)
    kummer[:, 2] *= np.where((kummer[:, 0] <= kummer[:, 1]) & (rng.random(200) < 0.7), -1, 1)
    x = np.array([0.25, 0.75])

    def density(name: str, low: list[float], high: list[float], count: int) -> list[str]:
        def second(p: Any) -> Any:
            return p[2:] if len(p) == 4 else p[2]

        return _row(
            f"`{name}.log_prob`, shapes 0.02 to 500, the other parameter to {high[0]:g}",
            lambda p: getattr(cd, name)(p[:2], second(p)).log_prob(x.astype(p.dtype)),
            lambda *p: reference.log_density(name, p[:2], second(p), x),
            spread([0.02, 0.02, *low], [500, 500, *high], count),
        )

    return [
        ["function", "points", "float64: value, gradient, Hessian", "float32"],
        _row(
            "`log_hyp0f1`",
            lambda p: cd.special.log_hyp0f1(*p),
            reference.log_hyp0f1,
            spread([1e-3, 1e-6], [1e4, 1e10], 400),
        ),
        _row("`log_hyp1f1`", lambda p: cd.special.log_hyp1f1(*p), reference.log_hyp1f1, kummer),
        _row(
            "`log_humbert_psi2`, one argument, over 1F1's range",
            lambda p: cd.special.log_humbert_psi2(p[0], p[1:2], p[2:]),
            reference.log_hyp1f1,
            np.abs(kummer),
        ),
        density("CNcDir", [1e-2] * 2, [1e6] * 2, 100),
        density("KummerBeta", [1e-2], [3e3], 100),
        density("NcDir", [1e-2] * 2, [30] * 2, 12),
    ]
