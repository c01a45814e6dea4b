"""Ranking models of the same data."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ..bayes.posterior import Posterior
from ..data.notices import notify
from ..likelihood.estimates import Fit
from ..models.tilt import tilt_note
from .yardstick import NAME, Yardstick, fit_yardstick

if TYPE_CHECKING:
    import pandas as pd


def _criteria(fit: Fit | Yardstick) -> dict[str, Any]:
    return {
        "log_likelihood": fit.log_likelihood,
        "parameters": len(fit.labels) if isinstance(fit, Fit) else fit.parameters,
        "aic": fit.aic,
        "bic": fit.bic,
        "converged": fit.converged if isinstance(fit, Fit) else fit.reason is None,
    }


def rank_fits(fits: Mapping[str, Fit | Yardstick]) -> dict[str, dict[str, Any]]:
    """The rows of `compare` for fits, best first."""
    rows = {
        name: _criteria(fit)
        for name, fit in sorted(
            fits.items(), key=lambda item: np.nan_to_num(item[1].aic, nan=np.inf)
        )
    }
    for criterion in ("aic", "bic"):
        best = np.nanmin([np.inf, *(row[criterion] for row in rows.values())])
        for row in rows.values():
            row[f"delta_{criterion}"] = row[criterion] - best
    return rows


def rank_posteriors(posteriors: Mapping[str, Posterior]) -> dict[str, dict[str, Any]]:
    """The rows of `compare` for posteriors, best first."""
    import arviz

    results = {}
    for name, posterior in posteriors.items():
        # Fixed elements have no effective sample size, which ArviZ would otherwise average in.
        ess = np.concatenate([np.ravel(x) for x in posterior.ess.values()])
        efficiency = np.nanmean(ess) / len(posterior.thetas) if posterior.losses is None else 1.0
        loo = arviz.loo(posterior.to_arviz(predictive=False), pointwise=True, reff=efficiency)
        # ArviZ 1.0 renamed these.
        pointwise, penalty = (
            (loo.elpd_i, loo.p) if hasattr(loo, "elpd_i") else (loo.loo_i, loo.p_loo)
        )
        results[name] = (
            np.asarray(pointwise),
            float(loo.se),
            float(penalty),
            float(np.max(loo.pareto_k)),
        )
    order = sorted(results, key=lambda name: -results[name][0].sum())
    rows = {}
    for name in order:
        pointwise, se, penalty, pareto_k = results[name]
        loss = results[order[0]][0] - pointwise
        rows[name] = {
            "elpd_loo": pointwise.sum(),
            "se": se,
            "p_loo": penalty,
            "delta_elpd": loss.sum(),
            "delta_se": np.sqrt(len(loss) * loss.var()),
            "max_pareto_k": pareto_k,
            "converged": posteriors[name].converged,
        }
    return rows


def _with_yardstick(results: Mapping[str, Any], kind: type) -> dict[str, dict[str, Any]]:
    """The ranking with a row for the logistic-normal, and a note on each row."""
    if NAME in results:
        raise ValueError(f"{NAME!r} is the yardstick's name; give that result another")
    if kind is Fit:
        found = fit_yardstick(result.problem for result in results.values())
        rows = rank_fits({**results, NAME: found})
    else:
        found = Yardstick(reason="it is ranked by AIC, which posteriors lack; compare fits")
        rows = rank_posteriors(results) | {NAME: {"converged": False}}
    if found.reason:
        notify(f"the {NAME} yardstick cannot be fitted: {found.reason}")
    notes = {name: tilt_note(result.problem) for name, result in results.items()}
    return {name: row | {"note": notes.get(name, found.note)} for name, row in rows.items()}


def compare(results: Mapping[str, Any], *, yardstick: bool = False) -> pd.DataFrame:
    """A table of models of the same data, best first.

    Fits and regressions are ranked by AIC = 2 k - 2 log-likelihood, with BIC beside it.
    Posteriors are ranked by ArviZ's leave-one-out estimate of the log predictive density.

    With `yardstick`, a row "logistic-normal" joins the fits: normal log-ratios with any covariance,
    on the same rows, weights and mean terms. Where it cannot be fitted its numbers are NaN, and a
    notice and the column `note` say why.

    >>> import jax_cncdir as cd
    >>> x = cd.datasets.longleaf()
    >>> list(compare({"Dirichlet": cd.fit(cd.Dirichlet, x), "CNcDir": cd.fit(cd.CNcDir, x)}).index)
    ['CNcDir', 'Dirichlet']
    """
    import pandas as pd

    if not isinstance(results, Mapping) or not results:
        raise ValueError("compare takes a mapping from names to results, such as {'CNcDir': fit}")
    kind = next(
        (k for k in (Fit, Posterior) if all(isinstance(r, k) for r in results.values())), None
    )
    if kind is None:
        raise ValueError(
            "compare takes fits alone or posteriors alone: AIC and LOO are not on one scale"
        )
    first, *others = results
    for name in others:
        if why := results[first].problem.data.difference(results[name].problem.data):
            raise ValueError(f"{first!r} and {name!r} cannot be compared: {why}")
    if yardstick:
        return pd.DataFrame.from_dict(_with_yardstick(results, kind), orient="index")
    rank = rank_fits if kind is Fit else rank_posteriors
    return pd.DataFrame.from_dict(rank(results), orient="index")
