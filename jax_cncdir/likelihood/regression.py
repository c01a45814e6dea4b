"""Regression: each parameter is a linked linear function of covariates, given by a formula."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from ..data.formula_tables import observe_table
from ..distributions import SimplexDistribution
from ..models.families import as_family
from ..models.problem import Problem, WithCovariates
from .estimates import Fit
from .solving import solve


class Regression(WithCovariates, Fit):
    """A `Fit` whose `params` are coefficients, of shape (terms, K), or (terms,) for the tilt.

    Its `distribution` is the fitted law of each row, as a batch.
    """

    def predict(self, table: Any) -> SimplexDistribution:
        """The fitted law for each new row, as a batch: its `mean` is the predicted composition."""
        law = self.problem.law_at(self.theta, self.problem.matrices_at(table))
        law.validate_args()
        return law

    def _title(self) -> str:
        return super()._title().replace(" fit to ", " regression on ")


def regress(
    family: Any,
    table: Any,
    parts: Sequence[str] | None = None,
    *,
    fixed: Mapping[str, Any] | None = None,
    weights: Any = None,
    detection_limit: Any = None,
    remainder: bool = False,
    **formulas: str,
) -> Regression:
    """Fit log(parameter_j) = terms @ coefficients_j for each part j; the tilt has no log.

    Args:
        table: a data frame, or a mapping of columns, with the parts and the covariates.
        parts: the columns that hold the composition, which is closed to one.
        fixed, weights, detection_limit: as in `fit`; `weights` may also name a column.
        remainder: add a last part that brings each row to 1, or to 100.
        formulas: a formulaic right-hand side for each parameter, by name; "1" by default.

    >>> import jax_cncdir as cd
    >>> x = cd.datasets.skye()
    >>> table = {"A": x[:, 0], "F": x[:, 1], "M": x[:, 2], "rank": np.arange(23.0)}
    >>> result = regress(cd.Dirichlet, table, ["A", "F", "M"], concentration="rank")
    >>> result.params["concentration"].shape
    (2, 3)
    """
    data, covariates = observe_table(table, parts, formulas, weights, detection_limit, remainder)
    problem = Problem.of(as_family(family), data, fixed).with_formulas(formulas, covariates)
    return Regression(problem, solve(problem))
