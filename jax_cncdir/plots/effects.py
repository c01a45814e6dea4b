"""The effect of a covariate in a regression."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from scipy import special

from ..bayes.posterior import Posterior, thinned
from ..likelihood.estimates import Fit
from .common import BAND, BAND_DRAWS, PLAIN, legend, panels


def _mean_band(result: Fit | Posterior, table: Any) -> tuple[np.ndarray, np.ndarray]:
    """The mean composition at each row of `table`, and the ends of its 95% band."""
    problem = result.problem
    matrices = problem.matrices_at(table)

    def means(thetas: np.ndarray) -> np.ndarray:
        with jax.enable_x64(True):
            return np.array([problem.law_at(theta, matrices).mean for theta in thetas])

    if isinstance(result, Posterior):
        draws = means(thinned(result.thetas, min(BAND_DRAWS, len(result.thetas))))
        return draws.mean(axis=0), np.quantile(draws, BAND, axis=0)
    # The delta method, on the logit scale so that the band stays inside (0, 1).
    known = np.isfinite(np.sqrt(np.diag(result.verdict.covariance)))
    covariance = result.covariance[np.ix_(known[problem.free], known[problem.free])]
    errors = np.sqrt(np.diag(result.verdict.covariance))[known]
    shifts = np.zeros((len(errors), len(known)))
    shifts[:, known] = 1e-4 * np.linalg.cholesky(covariance / errors / errors[:, None]).T * errors
    steps = np.linalg.solve(problem.to_terms, shifts.T).T * np.where(
        problem.logged, result.theta, 1
    )
    logits = special.logit(means(np.vstack([result.theta, result.theta + steps])))
    spread = np.linalg.norm(logits[1:] - logits[0], axis=0) / 1e-4
    return special.expit(logits[0]), special.expit(
        logits[0] + special.ndtri(BAND)[:, None, None] * spread
    )


def effect(
    result: Fit | Posterior, covariate: str, *, at: Mapping[str, Any] | None = None, ax: Any = None
) -> Any:
    """The mean of each part along one covariate, with a 95% band, over the data.

    The other covariates are held at `at`, or else at their median or most frequent level.

    Example::

        cd.plots.effect(cd.regress(cd.CNcDir, table, parts, concentration="depth"), "depth")
    """
    import pandas as pd

    if not (isinstance(result, Fit | Posterior) and result.problem.covariates):
        raise TypeError("effect takes a result of regress or sample_regression")
    data = result.problem.covariates.frame
    for name in (covariate, *(at or {})):
        if name not in data.columns:
            raise ValueError(f"{name!r} is in no formula; the covariates are {list(data.columns)}")

    def is_factor(name: str) -> bool:
        states = (
            state for d in result.problem.designs for state in d.source.spec.encoder_state.items()
        )
        coded = any(
            kind.value == "categorical" and term.startswith(f"C({name}")
            for term, (kind, _) in states
        )
        return coded or data[name].dtype.kind not in "fiu"

    factor, seen = is_factor(covariate), data[covariate]
    values = (
        list(seen.drop_duplicates().sort_values())
        if factor
        else np.linspace(seen.min(), seen.max(), 60).tolist()
    )
    held = {
        name: data[name].mode().iloc[0] if is_factor(name) else data[name].median() for name in data
    }
    middle, (low, high) = _mean_band(
        result, pd.DataFrame(held | dict(at or {}) | {covariate: values})
    )
    (ax,) = panels(ax, 1, (6, 4))
    handles, count = [], len(result.parts)
    for j in range(count):
        where, observed = np.array(values), seen
        if factor:
            shift = 0.5 * (j - (count - 1) / 2) / count
            where, observed = (
                np.arange(len(values)) + shift,
                np.array([values.index(v) for v in seen]) + shift,
            )
            ax.vlines(where, low[:, j], high[:, j], color=f"C{j}", linewidth=2.5)
        else:
            ax.fill_between(where, low[:, j], high[:, j], color=f"C{j}", alpha=0.2, linewidth=0)
        handles += ax.plot(where, middle[:, j], "D" if factor else "-", color=f"C{j}")
        ax.scatter(
            observed, result.problem.data.x[:, j], s=10, color=f"C{j}", alpha=0.45, linewidths=0
        )
    if factor:
        ax.set_xticks(range(len(values)), [str(v) for v in values], **PLAIN)
    ax.set_xlabel(covariate, **PLAIN)
    ax.set(ylabel="share of the whole", ylim=(0, None))
    legend(ax, handles, result.parts)
    return ax
