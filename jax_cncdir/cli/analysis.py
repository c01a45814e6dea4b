"""Carrying out a config: fits, tests and posteriors for each family."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import dataclass
from typing import Any

from ..assess.selection import Selection, select
from ..bayes.posterior import Posterior
from ..bayes.sampling import nuts_posterior
from ..data.covariates import observe_table
from ..data.datasets import BUNDLED
from ..data.observations import observe
from ..data.table import read_table
from ..likelihood.estimates import Fit
from ..models.formulas import flat_formulas, regression_problem
from ..models.problem import Problem
from ..runtime.progress import progress_bar
from .config import own_keys


@dataclass(frozen=True)
class Analysis:
    """The results of a config, by family name."""

    title: str
    selections: dict[str, Selection]
    posteriors: dict[str, Posterior]

    @property
    def chosen(self) -> dict[str, Fit]:
        return {name: selection.chosen for name, selection in self.selections.items()}


def _problems(config: dict[str, Any]) -> list[Problem]:
    """One for each family, on data that are read once."""
    source, formulas, covariates = config["data"], config.get("regression"), None
    limit = source.get("detection_limit")
    if "dataset" in source:
        if formulas:
            raise ValueError(
                "a regression needs a file with covariates; the bundled data sets have none"
            )
        load, parts = BUNDLED[source["dataset"]]
        data = observe(load(), None, limit, names=parts)
    else:
        table = read_table(source["file"], sheet=source.get("sheet"), decimal=source.get("decimal"))
        data, covariates = observe_table(
            table,
            source.get("parts"),
            flat_formulas(formulas or {}),
            source.get("weights"),
            limit,
            source.get("remainder", False),
            trusted=False,
        )
    problems = []
    for family in config["families"]:
        fixed, remainder = own_keys(config["fixed"], family), source.get("remainder", False)
        if formulas and covariates:
            own = own_keys(formulas, family)
            problems.append(
                regression_problem(family, data, covariates, own, fixed, None, remainder)
            )
        else:
            problems.append(Problem.of(family, data, fixed))
    return problems


def analyse(config: dict[str, Any], progress: bool = True) -> Analysis:
    """Fit each family under every hypothesis, choose, and sample the posterior if asked."""
    problems = _problems(config)

    def choose(problem: Problem) -> Selection:
        hypotheses = [own_keys(h, problem.family) for h in config["hypotheses"]]
        return select(problem, [h for h in hypotheses if h], config["level"])

    # Compiling takes nearly all the time, and releases the interpreter's lock.
    with (
        ThreadPoolExecutor(len(problems)) as pool,
        progress_bar(len(problems), "fitting", progress) as bar,
    ):
        futures = {problem.family.name: pool.submit(choose, problem) for problem in problems}
        for _ in as_completed(futures.values()):
            bar.update()
    selections = {name: future.result() for name, future in futures.items()}

    posteriors = {}
    if "posterior" in config:
        options = dict(config["posterior"])
        seed, priors = options.pop("seed", 0), options.pop("priors", {})
        for name, selection in selections.items():
            problem = selection.chosen.problem
            if problem.free.any():
                posteriors[name] = nuts_posterior(
                    problem, seed, own_keys(priors, problem.family), progress=progress, **options
                )
    return Analysis(config["title"], selections, posteriors)
