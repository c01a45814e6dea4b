"""What is being fitted: a family, data, fixed elements and any covariates."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, special

from ..data.observations import Observations
from ..likelihood.searches import Optimum, Rows, Solver, maximise_each
from ..runtime import devices
from .design import Design
from .model import Family, Model


@dataclass(frozen=True, eq=False)
class Problem:
    """The engine works on a flat vector theta. Users see `reported(theta)`, of the same length."""

    family: Family
    data: Observations
    fixed: np.ndarray
    """The flat vector without covariates: a value where an element is fixed, and NaN where free."""
    designs: tuple[Design, ...] = ()
    """One for each parameter in a regression; none otherwise."""
    covariates: Any = None
    """In a regression, a data frame of the columns that the formulas use."""
    distributed: bool = False

    @classmethod
    def of(
        cls, family: Family, data: Observations, fixed: Mapping[str, Any] | None, **options: Any
    ) -> Problem:
        return cls(family, data, Model(family, len(data.parts)).parse_fixed(fixed), **options)

    @cached_property
    def model(self) -> Model:
        columns = tuple(0 if d.constant else len(d.terms) for d in self.designs)
        censored = bool(devices.gather(self.data.censored, self.distributed).any())
        return Model(self.family, len(self.data.parts), censored, columns if any(columns) else ())

    @cached_property
    def totals(self) -> tuple[int, float]:
        """The number of rows and the sum of their weights, over all processes."""
        rows, weight = devices.gather(
            [len(self.data.x), self.data.weights.sum()], self.distributed
        ).sum(0)
        return int(rows), float(weight)

    @cached_property
    def held(self) -> np.ndarray:
        """`fixed`, repeated for each coefficient of an element."""
        return self.model.flatten(list(self.model.plain.split(self.fixed).values()))

    @cached_property
    def free(self) -> np.ndarray:
        return np.isnan(self.held)

    @property
    def limits(self) -> np.ndarray:
        return np.ones(self.model.parts) if self.data.limits is None else self.data.limits

    @property
    def rows(self) -> Rows:
        """The data, with weights of mean one so that tolerances do not depend on their scale."""
        count, weight = self.totals
        return Rows(self.data.x, self.data.weights * (count / weight), self.bases)

    @cached_property
    def bases(self) -> np.ndarray:
        """The orthonormal columns of all designs that are not constant."""
        return np.hstack([self.data.x[:, :0], *(d.basis for d in self.designs if not d.constant)])

    @cached_property
    def labels(self) -> list[str]:
        """A name for each reported element, such as concentration[sand]."""
        result = []
        for i, p in enumerate(self.model.parameters):
            names = [f"{p.name}[{part}]" for part in self.data.parts] if p.event else [p.name]
            result += (
                [f"{name}: {term}" for term in self.designs[i].terms for name in names]
                if self.designs
                else names
            )
        return result

    @property
    def terms(self) -> dict[str, tuple[str, ...]]:
        return {
            name: d.terms for name, d in zip(self.family.arg_constraints, self.designs, strict=True)
        }

    @property
    def display_order(self) -> list[int]:
        """The reported elements with each part's terms together."""
        return np.concatenate(
            [x.T.ravel() for x in self.named(np.arange(self.model.size)).values()]
        ).tolist()

    @cached_property
    def to_terms(self) -> np.ndarray:
        """The linear map from coefficients in the orthonormal bases to those of the terms."""
        if not self.designs:
            return np.eye(self.model.size)
        pairs = zip(self.model.parameters, self.designs, strict=True)
        return linalg.block_diag(
            *(np.kron(d.to_terms if p.columns else 1, np.eye(math.prod(p.event))) for p, d in pairs)
        )

    @cached_property
    def logged(self) -> np.ndarray:
        """Elements held on their own scale but reported as an intercept on the log scale."""
        return self.model.own_scale & ~self.model.signed & bool(self.designs)

    def reported(self, theta: np.ndarray) -> np.ndarray:
        """The parameters, or in a regression the coefficients."""
        if not self.designs:
            return theta
        with np.errstate(divide="ignore", invalid="ignore"):
            values = np.where(self.logged, np.log(theta), theta @ self.to_terms.T)
            linked = np.where(self.model.signed, self.held, np.log(self.held))
        # A fixed element is an intercept without slopes.
        intercepts = [
            np.all(d.matrix == 1, axis=0).reshape(-1, *(1,) * len(p.event)) if p.columns else True
            for p, d in zip(self.model.parameters, self.designs, strict=True)
        ]
        return np.where(self.free, values, np.where(self.model.flatten(intercepts), linked, 0))

    def named(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """A reported vector by parameter name; in a regression each has an axis of terms."""
        columns = tuple(len(d.terms) for d in self.designs)
        return replace(self.model, columns=columns).split(values)

    def parameters_at(
        self, theta: np.ndarray, matrices: Sequence[np.ndarray] | None = None
    ) -> list[np.ndarray]:
        """The family's parameters, for each row of the model matrices if there are covariates."""
        if not self.designs:
            return list(self.model.split(theta).values())
        matrices = [d.matrix for d in self.designs] if matrices is None else matrices
        bases = [
            m @ d.to_terms for m, d in zip(matrices, self.designs, strict=True) if not d.constant
        ]
        design = np.hstack([matrices[0][:, :0], *bases])
        values = self.model.row_parameters(theta, design.T, self.fixed)
        return [
            np.broadcast_to(v, (len(design), *p.event))
            for v, p in zip(values, self.model.parameters, strict=True)
        ]

    def obstacle(self) -> str | None:
        """Why there is no estimate, where the data show it before any fitting."""
        rows, free = self.totals[0], int(self.free.sum())
        needed = max(free // (self.model.parts - 1) + 1, 2)
        if free and rows < needed:
            return (
                f"too few rows: {free} free parameters of {self.model.parts} parts need at least "
                f"{needed} rows, and there are {rows}"
            )
        if not free:
            return None
        ends = np.stack([self.data.x.min(axis=0), self.data.x.max(axis=0)])
        ends = devices.gather(ends, self.distributed)
        return self.data.degeneracy(ends[:, 0].min(axis=0), ends[:, 1].max(axis=0), rows)

    def _matched_dirichlet(self, mean: np.ndarray | None = None) -> np.ndarray:
        """Shapes with the data's mean, or a given one for each row, and their total variance."""
        x, w = self.data.x, self.data.weights / self.totals[1]
        if mean is None:
            mean = devices.gather(w @ x, self.distributed).sum(0)
        sums = [
            np.sum(w * np.sum(mean * (1 - mean), axis=-1)),
            sum(w @ (x[:, j] - mean[..., j]) ** 2 for j in range(x.shape[1])),
        ]
        spread, variance = devices.gather(sums, self.distributed).sum(0)
        return np.maximum(mean, 1e-6) * np.clip(spread / max(variance, 1e-300) - 1, 0.05, 1e9)

    def start_from(self, values: Sequence[np.ndarray]) -> np.ndarray:
        """The theta nearest to parameter values that are given once, or for each row."""
        pieces = []
        for i, (p, value) in enumerate(zip(self.model.parameters, values, strict=True)):
            if p.columns:
                linear = value if p.signed else np.log(np.maximum(value, 1e-3))
                value = self.designs[i].project(
                    np.broadcast_to(linear, (len(self.data.x), *p.event))
                )
            elif np.ndim(value) > len(p.event):
                value = np.median(value, axis=0)
            pieces.append(value)
        start = np.maximum(self.model.flatten(pieces), self.model.lower)
        return np.where(self.free, start, np.where(self.model.own_scale, self.held, 0))

    def starts(self) -> np.ndarray:
        """The family's starts about a matched Dirichlet, with and without covariates."""
        sizes = [self._matched_dirichlet()]
        if self.model.columns:
            basis = linalg.orth(np.column_stack([np.ones(len(self.data.x)), self.bases]))
            logs = np.log(np.where(self.data.x > 0, self.data.x, self.limits / 2))
            sizes.append(self._matched_dirichlet(special.softmax(basis @ (basis.T @ logs), axis=1)))
        # With covariates, a part may be driven by its shape in some rows and by counts in others.
        return np.array(
            [
                self.start_from(values)
                for size in sizes
                for values in self.family._starts(size, size.ndim > 1)
            ]
        )

    def solver(self) -> Solver:
        return Solver(self.model, self.rows, self.limits, self.fixed, self.distributed)


def maximise_all(
    problems: Sequence[Problem], starts: np.ndarray, advance: Callable[[int], Any] = lambda _: None
) -> Optimum:
    """The optimum of each of several problems that differ only in their data."""
    first = problems[0]
    # The censored likelihood is the plain one on rows without zeros, so one model serves all.
    model = replace(first.model, censored=any(p.model.censored for p in problems))
    starts = np.where(first.free, np.maximum(starts, model.lower), starts)
    return maximise_each(
        model, [p.rows for p in problems], starts, first.free, first.limits, first.fixed, advance
    )
