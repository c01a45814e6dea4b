"""Likelihood-ratio tests, and the paper's selection of shapes."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import special

from ..data.observations import observe
from ..likelihood.bootstrap import simulate, tail_probability, unweighted, usable
from ..likelihood.estimates import Fit
from ..likelihood.solving import solve, solve_all
from ..models.model import as_family
from ..models.problem import Problem
from ..text import Summary, Table, number, p_value


@dataclass(frozen=True)
class LRTest:
    """The result of `lr_test`."""

    statistic: float
    """Twice the gain in log-likelihood."""
    df: int
    p_value: float
    on_boundary: bool
    """Whether the null or an estimate lies on the boundary, where chi-squared is not exact."""
    message: str
    restricted: Fit = field(repr=False)
    full: Fit = field(repr=False)

    def __str__(self) -> str:
        return (
            f"LR statistic {self.statistic:.4f} on {self.df} df, p-value {p_value(self.p_value)}. "
            f"{self.message}"
        )


def _null_values(restricted: Problem, full: Problem) -> dict[str, np.ndarray]:
    """What the restricted fit holds each of the full family's elements at; NaN where it is free."""
    held = restricted.model.plain.split(restricted.fixed)
    # Every family is the Dirichlet where its other parameters are zero.
    is_dirichlet = all(
        np.all(value == 0) for name, value in held.items() if name != "concentration"
    )
    if restricted.family is not full.family:
        if not is_dirichlet:
            raise ValueError(
                f"the fits are not nested: {restricted.family.__name__} is not a special case of "
                f"{full.family.__name__}"
            )
        held = {"concentration": held["concentration"]}
    return {p.name: held.get(p.name, np.zeros(p.event)) for p in full.model.parameters}


def _check_nested(restricted: Problem, full: Problem) -> bool:
    """Raise unless nested; return whether the null puts a free element on its bound."""
    if why := restricted.data.difference(full.data):
        raise ValueError(f"the fits cannot be compared: {why}")
    null, held, on_bound = _null_values(restricted, full), full.model.plain.split(full.fixed), False
    ones = np.ones((len(full.data.x), 1))
    matrices = dict(
        zip(restricted.family.arg_constraints, (d.matrix for d in restricted.designs), strict=False)
    )
    for i, p in enumerate(full.model.parameters):
        free, value = np.isnan(held[p.name]), null[p.name]
        if np.any(~free & (value != held[p.name])):
            raise ValueError(
                f"the fits are not nested: the full fit fixes {p.name} where the restricted one "
                "does not fix it to the same value. The restricted fit comes first"
            )
        on_bound |= bool(np.any(free & (value == 0))) and not p.signed
        needed = [matrices.get(p.name, ones)] * bool(np.isnan(value).any())
        needed += [ones] * bool(np.any(free & ~np.isnan(value) & (value != (0 if p.signed else 1))))
        for matrix in needed:
            if not (
                full.designs[i].spans(matrix) if full.designs else np.all(matrix == matrix[:1])
            ):
                raise ValueError(
                    f"the fits are not nested: the full formula for {p.name} lacks terms of the "
                    "restricted one. The restricted fit comes first"
                )
    if full.free.sum() <= restricted.free.sum():
        raise ValueError(
            "the fits are not nested strictly: the full fit has no more free parameters than the "
            "restricted one"
        )
    return on_bound


def _embed(restricted: Problem, theta: np.ndarray, full: Problem) -> np.ndarray:
    """A restricted estimate as a start for the full problem."""
    values = dict(
        zip(restricted.family.arg_constraints, restricted.parameters_at(theta), strict=True)
    )
    return full.start_from([values.get(p.name, np.zeros(p.event)) for p in full.model.parameters])


def _simulated_statistics(
    restricted: Fit, full: Fit, key: Any, count: int, progress: bool
) -> np.ndarray:
    null, alternative = unweighted(restricted._problem), unweighted(full._problem)
    statistics, converged = [], []
    for batch in simulate(null, restricted._theta, key, count, progress):
        small = solve_all([replace(null, data=data) for data in batch])
        starts = np.array([_embed(null, v.theta, alternative) for v in small])
        large = solve_all([replace(alternative, data=data) for data in batch], starts)
        statistics += [
            2 * (b.log_likelihood - a.log_likelihood) for a, b in zip(small, large, strict=True)
        ]
        converged += [a.converged and b.converged for a, b in zip(small, large, strict=True)]
    return usable(np.maximum(statistics, 0), np.array(converged))


def lr_test(
    restricted: Fit,
    full: Fit,
    *,
    method: str = "chi2",
    key: Any = None,
    num_replicates: int = 999,
    progress: bool = True,
) -> LRTest:
    """Test a fit against a larger one by w = 2 (full - restricted log-likelihood).

    The restricted fit fixes more elements, has fewer terms, or is a Dirichlet. With
    `method="bootstrap"`, w is compared with `num_replicates` data sets simulated from the
    restricted fit, which stays valid on the boundary, where the chi-squared law does not.

    >>> import jax_cncdir as cd
    >>> x = cd.datasets.longleaf()
    >>> test = lr_test(cd.fit(cd.CNcDir, x, fixed={"concentration": 1}), cd.fit(cd.CNcDir, x))
    >>> test.df, round(test.p_value, 3)
    (3, 0.681)
    """
    if not (isinstance(restricted, Fit) and isinstance(full, Fit)):
        raise TypeError("lr_test takes two results of fit or regress")
    if method not in ("chi2", "bootstrap"):
        raise ValueError(f"method must be 'chi2' or 'bootstrap'; got {method!r}")
    null_on_bound = _check_nested(restricted._problem, full._problem)
    on_boundary = bool(null_on_bound or restricted._boundary.any() or full._boundary.any())
    statistic = 2 * (full.log_likelihood - restricted.log_likelihood)
    if not statistic > -1e-5:
        raise ValueError(
            f"the full fit's log-likelihood, {full.log_likelihood:.6g}, does not reach the "
            "restricted fit's, "
            f"{restricted.log_likelihood:.6g}, so it is not the maximum; refit it with "
            "start=restricted.params"
        )
    statistic, df = max(statistic, 0.0), len(full.labels) - len(restricted.labels)
    if method == "bootstrap":
        restricted._require_converged("a bootstrap test")
        simulated = _simulated_statistics(restricted, full, key, num_replicates, progress)
        p, message = (
            tail_probability(statistic, simulated),
            f"The p-value is from {len(simulated)} parametric-bootstrap replicates.",
        )
    else:
        p, message = (
            float(special.chdtrc(df, statistic)),
            "The p-value is from the chi-squared approximation.",
        )
        if on_boundary:
            what = "The null hypothesis" if null_on_bound else "An estimate"
            message = (
                f"{what} lies on the boundary, so the chi-squared p-value is not exact; use "
                "method='bootstrap'."
            )
    if not (restricted.converged and full.converged):
        message += " A fit did not converge, so the statistic is not reliable."
    return LRTest(statistic, df, p, on_boundary, message, restricted, full)


def describe_fixed(problem: Problem) -> str:
    """A hypothesis in the paper's notation, such as alpha1 = alpha2 = 1."""
    groups: dict[float, list[str]] = {}
    for name, values in problem.model.plain.split(problem.fixed).items():
        symbol = problem.family.symbols.get(name, name)
        for j, value in enumerate(np.ravel(values).tolist()):
            if not np.isnan(value):
                groups.setdefault(value, []).append(f"{symbol}{j + 1}" if values.ndim else symbol)
    return (
        ", ".join(" = ".join([*names, f"{value:g}"]) for value, names in groups.items()) or "none"
    )


@dataclass(frozen=True, repr=False)
class Selection:
    """The result of `select_shapes`."""

    full: Fit
    tests: tuple[LRTest, ...]
    chosen: Fit

    def _rows(self) -> list[list[str]]:
        return [
            [
                describe_fixed(test.restricted._problem),
                number(test.restricted.log_likelihood),
                number(self.full.log_likelihood),
                f"{test.statistic:.4f}",
                str(test.df),
                p_value(test.p_value),
                ", ".join(
                    ["chosen"] * (test.restricted is self.chosen)
                    + ["boundary"] * test.on_boundary
                    + ["not converged"] * (not (test.restricted.converged and self.full.converged))
                ),
            ]
            for test in self.tests
        ]

    def summary(self) -> Summary:
        """The table of tests, for a terminal or a notebook."""
        return Summary(
            f"{self.full.family.__name__}: likelihood-ratio tests",
            Table(TEST_HEADER, self._rows()),
            BOUNDARY_NOTE if any(test.on_boundary for test in self.tests) else "",
            "Every hypothesis is rejected, so the full model is chosen."
            if self.chosen is self.full
            else "",
        )

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


TEST_HEADER = ["hypothesis", "log-lik.", "full", "statistic", "df", "p-value", ""]
BOUNDARY_NOTE = (
    "Where the null or an estimate lies on the boundary, the chi-squared p-value is not exact."
)


def select(full: Problem, hypotheses: list[Any], level: float) -> Selection:
    """Among hypotheses not rejected, choose the fewest parameters, then the highest p-value."""
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.05; got {level}")
    nulls = [full.model.parse_fixed(h) for h in hypotheses]
    problems = [replace(full, fixed=np.where(np.isnan(null), full.fixed, null)) for null in nulls]
    fits = [Fit(problem, solve(problem)) for problem in problems]
    # The best restricted estimate as a start keeps every statistic from being negative.
    best = sorted(fits, key=lambda f: np.nan_to_num(f.log_likelihood, nan=-np.inf))[-1:]
    largest = Fit(full, solve(full, [_embed(f._problem, f._theta, full) for f in best]))
    tests = tuple(lr_test(restricted, largest) for restricted in fits)
    kept = [test for test in tests if test.p_value >= level]
    return Selection(
        largest, tests, max(kept, key=lambda t: (t.df, t.p_value)).restricted if kept else largest
    )


def unit_shapes(parts: int) -> list[dict[str, list[float | None]]]:
    """All shapes 1, then all but one: the cases in which the density is finite at a vertex."""
    return [
        {"concentration": [None if j == free else 1.0 for j in range(parts)]}
        for free in range(parts, -1, -1)
    ]


def select_shapes(
    family: Any, x: Any, weights: Any = None, *, level: float = 0.05, detection_limit: Any = None
) -> Selection:
    """The paper's procedure: test that all shapes are 1, and that all but one are.

    Among the hypotheses not rejected at `level`, the one with the fewest parameters and then the
    highest p-value is chosen. If all are rejected, the full model is.

    >>> import jax_cncdir as cd
    >>> select_shapes(cd.CNcDir, cd.datasets.longleaf()).chosen.params["concentration"].tolist()
    [1.0, 1.0, 1.0]
    """
    data = observe(x, weights, detection_limit)
    return select(
        Problem.of(as_family(family), data, None), list(unit_shapes(len(data.parts))), level
    )
