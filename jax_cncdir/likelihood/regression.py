"""Regression: each parameter is a linked linear function of covariates, given by a formula."""

from __future__ import annotations

import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..data.frames import as_frame, name_row
from ..data.notices import listing
from ..data.observations import Observations, observe
from ..distributions import SimplexDistribution
from ..models.design import Design
from ..models.model import as_family
from ..models.problem import Problem
from .estimates import Fit
from .solving import solve

# A name in backticks or in Q("..."), or a bare one that is not called, assigned to or quoted.
_VARIABLE = re.compile(
    r"""`([^`]*)`|Q\(['"](.*?)['"]\)|'[^']*'|"[^"]*"|([^\W\d][\w.]*+)(?!\s*\(|\s*=[^=])"""
)


def _variables(name: str, formula: Any, frame: Any) -> list[str]:
    """The columns that a formula uses."""
    from formulaic import Formula
    from formulaic.errors import FormulaicError

    if not isinstance(formula, str) or "~" in formula.strip().removeprefix("~") or "|" in formula:
        raise ValueError(
            f"the formula for {name} must be a right-hand side, such as 'depth + site'; got "
            f"{formula!r}"
        )
    try:
        Formula(formula)
    except (FormulaicError, SyntaxError) as error:
        raise ValueError(
            f"the formula for {name}, {formula!r}, cannot be read: {str(error).splitlines()[0]}"
        ) from None
    # Formulaic's own list misses the arguments of transforms such as center(depth).
    used = {"".join(groups) for groups in _VARIABLE.findall(formula)}
    return [column for column in frame.columns if column in used]


def _matrix(spec: Any, frame: Any, what: str) -> Any:
    """Formulaic's model matrix, with its failures as errors that name the formula."""
    from formulaic import model_matrix
    from formulaic.errors import DataMismatchWarning, FormulaicError

    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            # Formulaic would code a level that it has not seen as the reference level.
            warnings.simplefilter("error", DataMismatchWarning)
            options = {"na_action": "ignore"} if isinstance(spec, str) else {}
            matrix = model_matrix(spec, frame.reset_index(drop=True), context={}, **options)
    except (FormulaicError, DataMismatchWarning) as error:
        raise ValueError(
            f"{what} cannot be evaluated: {str(error).splitlines()[0]} The columns are "
            f"{listing(frame.attrs.get('columns', frame.columns), 30)}"
        ) from None
    values = np.asarray(matrix, dtype=float)
    if not values.shape[1]:
        raise ValueError(f"{what} has no terms; use '1' for a constant")
    if (bad := np.argwhere(~np.isfinite(values))).size:
        i, j = bad[0]
        raise ValueError(
            f"{what}: the term {matrix.columns[j]!r} is {values[i, j]} in {name_row(frame, i)}"
        )
    return matrix


def _check_covariate(frame: Any, name: str) -> None:
    """A stray word in a column of numbers would silently make it a factor."""
    if frame[name].dtype == object:
        text = frame[name].map(lambda x: isinstance(x, str)).to_numpy(bool)
        if 0 < text.sum() < frame[name].notna().sum() / 2:
            i = int(np.argmax(text))
            raise ValueError(
                f"{name_row(frame, i)}, column {name!r}: {frame[name].iloc[i]!r} is not a number"
            )
        if text.any():
            frame[name] = frame[name].map(str, na_action="ignore")
        else:
            frame[name] = frame[name].infer_objects()


def observe_table(
    table: Any,
    parts: Sequence[str] | None,
    formulas: Mapping[str, str],
    weights: Any,
    detection_limit: Any,
    remainder: bool,
) -> tuple[Observations, Any]:
    """The compositions of the complete rows, and those rows' covariates."""
    frame = as_frame(table).copy()
    used = list(
        dict.fromkeys(v for name, f in formulas.items() for v in _variables(name, f, frame))
    )
    others = list(used)
    if isinstance(weights, str):
        if weights not in frame.columns:
            raise ValueError(f"there is no column {weights!r} to take weights from")
        others.append(weights)
    for name in others:
        _check_covariate(frame, name)
    missing = frame[used].isna().any(axis=1).to_numpy()
    responses = frame if parts is not None else frame.drop(columns=others)
    weights = frame[weights] if isinstance(weights, str) else weights
    data = observe(
        responses, weights, detection_limit, parts=parts, remainder=remainder, also_missing=missing
    )
    covariates = frame.loc[data.kept, used]
    for name in covariates.select_dtypes("category"):
        covariates[name] = covariates[name].cat.remove_unused_categories()
    covariates.attrs = {"columns": list(frame.columns)}
    return data, covariates


def with_formulas(problem: Problem, formulas: Mapping[str, str], covariates: Any) -> Problem:
    """The problem as a regression, with "1" for each parameter that has no formula."""
    problem.model.require_names(formulas)
    designs = []
    for name in problem.family.arg_constraints:
        formula = formulas.get(name, "1")
        matrix = _matrix(formula, covariates, f"the formula for {name}, {formula!r},")
        designs.append(
            Design.of(tuple(matrix.columns), np.asarray(matrix, dtype=float), matrix.model_spec)
        )
    return replace(problem, designs=tuple(designs), covariates=covariates)


def new_matrices(problem: Problem, table: Any) -> list[np.ndarray]:
    """The model matrices for new rows, with the levels and transforms of the fitted ones."""
    frame = as_frame(table).copy()
    for name in problem.covariates.columns:
        if name not in frame.columns:
            raise ValueError(f"the new rows have no column {name!r}")
        if (absent := frame[name].isna().to_numpy()).any():
            raise ValueError(
                f"{name_row(frame, int(np.argmax(absent)))} of the new rows has no value for "
                f"{name!r}"
            )
        _check_covariate(frame, name)
    return [
        np.asarray(_matrix(d.spec, frame, "for the new rows, a formula"), dtype=float)
        for d in problem.designs
    ]


class Regression(Fit):
    """A `Fit` whose `params` are coefficients, of shape (terms, K), or (terms,) for the tilt.

    Its `distribution` is the fitted law of each row, as a batch.
    """

    @property
    def terms(self) -> dict[str, tuple[str, ...]]:
        """The names of each parameter's terms, in the order of its coefficients."""
        return self._problem.terms

    def predict(self, table: Any) -> SimplexDistribution:
        """The fitted law for each new row, as a batch: its `mean` is the predicted composition."""
        matrices = new_matrices(self._problem, table)
        return self.family(*self._problem.parameters_at(self._theta, matrices))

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
    problem = with_formulas(Problem.of(as_family(family), data, fixed), formulas, covariates)
    return Regression(problem, solve(problem))
