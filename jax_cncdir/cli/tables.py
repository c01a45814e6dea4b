"""The tables of an analysis, for the terminal and the report alike."""

from __future__ import annotations

from typing import Any

from ..assess.comparison import rank_fits
from ..assess.selection import BOUNDARY_NOTE, TEST_HEADER, hypothesis_rows
from ..likelihood.estimates import estimate_rows
from ..text import Summary, Table, number
from .analysis import Analysis


def _grouped(groups: dict[str, list[list[str]]]) -> list[list[str]]:
    return [
        [name if i == 0 else "", *row]
        for name, rows in groups.items()
        for i, row in enumerate(rows)
    ]


def _tests(analysis: Analysis) -> Summary:
    selections = analysis.selections
    rejected = [name for name, s in selections.items() if s.tests and s.chosen is s.full]
    return Summary(
        "Likelihood-ratio tests",
        Table(
            ["family", *TEST_HEADER],
            _grouped({name: hypothesis_rows(s) for name, s in selections.items()}),
            labels=2,
        ),
        f"Every hypothesis is rejected, so the full model is chosen, for {', '.join(rejected)}."
        if rejected
        else "",
        BOUNDARY_NOTE
        if any(test.on_boundary for s in selections.values() for test in s.tests)
        else "",
    )


def _estimates(analysis: Analysis) -> Summary:
    fits = analysis.chosen
    first = next(iter(fits.values()))
    rows = _grouped({name: [row[:3] for row in estimate_rows(fit)] for name, fit in fits.items()})
    notes = [
        f"{name}: {fit.message}"
        for name, fit in fits.items()
        if not fit.converged or fit.verdict.at_boundary.any()
    ]
    return Summary(
        f"Maximum-likelihood estimates, from {len(first.problem.data.x)} compositions",
        Table(["family", "parameter", "estimate", "std. error"], rows, labels=2),
        *notes,
    )


def _ranking(analysis: Analysis) -> Summary:
    rows = [
        [
            name,
            number(row["log_likelihood"]),
            str(row["parameters"]),
            *(f"{row[c]:.2f}" for c in ("aic", "delta_aic", "bic")),
            "yes" if row["converged"] else "NO",
        ]
        for name, row in rank_fits(analysis.chosen).items()
    ]
    header = ["family", "log-lik.", "parameters", "AIC", "from best", "BIC", "converged"]
    return Summary("Ranking by AIC, best first", Table(header, rows))


def _loo(loo: dict[str, Any]) -> Summary:
    columns = ("elpd_loo", "se", "p_loo", "delta_elpd", "delta_se", "max_pareto_k")
    rows = [[name, *(f"{row[c]:.2f}" for c in columns)] for name, row in loo.items()]
    header = ["family", "elpd", "se", "effective parameters", "from best", "se", "largest Pareto k"]
    return Summary("Ranking by leave-one-out prediction, best first", Table(header, rows))


def analysis_tables(analysis: Analysis, loo: dict[str, Any]) -> list[Summary]:
    """Tests if there were hypotheses, estimates, the ranking, and any posteriors."""
    tables = [_tests(analysis)] if any(s.tests for s in analysis.selections.values()) else []
    tables += [
        _estimates(analysis),
        _ranking(analysis),
        *(p.summary() for p in analysis.posteriors.values()),
    ]
    return tables + ([_loo(loo)] if loo else [])
