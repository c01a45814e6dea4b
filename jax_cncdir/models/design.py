"""Design matrices in an orthonormal basis, in which the scale of a covariate cannot matter."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ..data.formula_tables import Terms
from ..data.notices import listing

# Shares of a column's length: less than the first is rounding, and more than the second is real.
_ROUNDING, _REAL = 1e-10, 1e-6


@dataclass(frozen=True, eq=False)
class Design:
    """A model matrix, whose `basis` is `matrix @ to_terms` and has columns of mean square one."""

    terms: tuple[str, ...]
    matrix: np.ndarray
    to_terms: np.ndarray
    source: Terms
    """What builds the matrix for new rows."""

    @classmethod
    def of(cls, source: Terms, last: int | None = None) -> Design:
        """With `last`, that term's coefficient is a multiple of the last one in the basis."""
        terms, matrix = source.names, source.matrix
        order = sorted(range(len(terms)), key=lambda j: j == last)
        norms = np.linalg.norm(matrix, axis=0)
        scaled = (matrix / np.where(norms > 0, norms, 1))[:, order]
        r = np.asarray(np.linalg.qr(scaled, mode="r"))
        for j in range(len(terms)):
            if j >= len(r) or abs(r[j, j]) < _ROUNDING:
                share = np.linalg.lstsq(scaled[:, :j], scaled[:, j])[0]
                others = listing(repr(terms[order[i]]) for i in np.flatnonzero(abs(share) > _REAL))
                fault = f"is collinear with {others}" if others else "is zero in every row"
                raise ValueError(
                    f"the term {terms[order[j]]!r} {fault}; leave it out of the formula"
                )
        inverse = linalg.solve_triangular(r * np.sign(np.diag(r))[:, None], np.eye(len(r)))
        to_terms = inverse[np.argsort(order)] / norms[:, None] * np.sqrt(len(matrix))
        return cls(terms, matrix, to_terms, source)

    @property
    def basis(self) -> np.ndarray:
        return self.matrix @ self.to_terms

    @property
    def constant(self) -> bool:
        """Whether this is the intercept alone."""
        return self.matrix.shape[1] == 1 and bool(np.all(self.matrix == 1))

    def project(self, values: np.ndarray) -> np.ndarray:
        """Least-squares coefficients, in the basis, of values with rows on the first axis."""
        return self.basis.T @ values / len(self.matrix)

    def spans(self, matrix: np.ndarray) -> bool:
        """Whether every column of `matrix` is a combination of these terms."""
        residual = matrix - self.basis @ self.project(matrix)
        return bool(
            np.all(np.linalg.norm(residual, axis=0) <= _REAL * np.linalg.norm(matrix, axis=0))
        )
