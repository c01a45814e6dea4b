"""The covariates of a table, and their model matrices."""

from __future__ import annotations

import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .frames import as_frame, name_row
from .notices import listing
from .observations import Observations, observe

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
    trusted: bool = True,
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
    return data, Covariates(covariates)


class Terms(NamedTuple):
    names: tuple[str, ...]
    matrix: np.ndarray
    spec: Any

    def at(self, frame: Any) -> np.ndarray:
        return np.asarray(_matrix(self.spec, frame, "for the new rows, a formula"), dtype=float)


class Covariates(NamedTuple):
    frame: Any

    def terms(self, formula: str, name: str) -> Terms:
        matrix = _matrix(formula, self.frame, f"the formula for {name}, {formula!r},")
        return Terms(tuple(matrix.columns), np.asarray(matrix, dtype=float), matrix.model_spec)

    def conform(self, table: Any) -> Any:
        frame = as_frame(table).copy()
        for name in self.frame.columns:
            if name not in frame.columns:
                raise ValueError(f"the new rows have no column {name!r}")
            if (absent := frame[name].isna().to_numpy()).any():
                raise ValueError(
                    f"{name_row(frame, int(np.argmax(absent)))} of the new rows has no value for "
                    f"{name!r}"
                )
            _check_covariate(frame, name)
        return frame
