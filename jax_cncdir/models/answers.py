"""What regressions, fitted or sampled, say on the scale of shares."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .contrasts import Contrast, contrasts
from .problem import Problem, Rows
from .uncertainty import Uncertainty, require_level

if TYPE_CHECKING:
    import pandas as pd


def mean_summary(source: Uncertainty, rows: Rows, level: float) -> dict[str, np.ndarray]:
    """The columns of `means`, each of shape (rows, parts)."""
    pieces = [
        source.summary(source.stack(rows, some), level, is_share=True)
        for some in source.slices(len(rows.matrices[0]))
    ]
    return {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}


def _effect(source: Uncertainty, contrast: Contrast) -> np.ndarray:
    """The stack of one effect, of shape (stack, parts); NaN if no row can show it."""
    total = 0 if len(contrast.weights) else np.full((2, source.problem.model.parts), np.nan)
    for some in source.slices(len(contrast.weights)):
        change = source.stack(contrast.after, some) - source.stack(contrast.before, some)
        total = total + contrast.weights[some] @ change
    return np.asarray(total)


class Answers:
    """The methods that `Regression` and `RegressionPosterior` share."""

    problem: Problem

    @property
    def uncertainty(self) -> Uncertainty:
        """For the package's other folders; it may change."""
        raise NotImplementedError

    @property
    def terms(self) -> dict[str, tuple[str, ...]]:
        """The names of each parameter's terms, in the order of its coefficients."""
        return dict(self.problem.naming.terms)

    def means(self, table: Any = None, level: float = 0.95) -> pd.DataFrame:
        """E X_j for each row of `table`, by default the fitted rows, and each part j.

        The columns are row (the table's index), part, estimate, std_error, lower and upper. A
        fit's interval is logit(estimate) +- z standard errors of the logit, by the delta method;
        a posterior's is the central one of its draws.

        With group terms, a row's mean is that of its own group. A group that was not fitted has an
        effect drawn as in `predict`, so its interval includes the spread between groups.

        Example::

            reg.means({"depth": [20.0, 60.0]})
        """
        import pandas as pd

        require_level(level)
        problem, parts = self.problem, self.problem.data.parts
        frame = problem.frame_at(table)
        if not len(frame):
            raise ValueError("the table has no rows")
        numbers = mean_summary(self.uncertainty, problem.rows_at(frame), level)
        labels = {"row": frame.index.repeat(len(parts)), "part": list(parts) * len(frame)}
        return pd.DataFrame(labels | {name: x.ravel() for name, x in numbers.items()})

    def effects(self, level: float = 0.95) -> pd.DataFrame:
        """The change in each part's mean with each covariate, averaged over the fitted rows.

        For a number x it is the average of d E X_j / d x, through every term that uses x. For a
        factor it is the average of E X_j at a level less E X_j at the first. The columns are
        variable, contrast, part, estimate, std_error, lower, upper and, for a fit, p_value.

        With group terms, each row keeps its own group's effect, so the average is over the fitted
        groups and not over new ones.

        Example::

            reg.effects().query("part == 'clay'")
        """
        import pandas as pd

        require_level(level)
        source, parts, rows = self.uncertainty, self.problem.data.parts, []
        for contrast in contrasts(self.problem):
            numbers = source.summary(_effect(source, contrast), level, is_share=False)
            each = zip(parts, *numbers.values(), strict=True)
            rows += [[contrast.variable, contrast.name, *cells] for cells in each]
        names = source.summary(np.ones((2, 1)), level, is_share=False)
        return pd.DataFrame(rows, columns=["variable", "contrast", "part", *names])
