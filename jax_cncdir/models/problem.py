"""What is being fitted: a model, data, fixed elements and any covariates."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from ..data.formula_tables import Covariates
from ..data.observations import Observations
from ..distributions import SimplexDistribution
from ..runtime import devices
from .design import Design
from .families import Family
from .forms import Form, Values
from .model import Model
from .records import Censored, Record


@dataclass(frozen=True, eq=False)
class Problem:
    """Searches and samplers work on a flat vector theta. Users see `reported(theta)`."""

    family: Family
    form: Form
    data: Observations
    fixed: np.ndarray
    """The flat vector without covariates: a value where an element is fixed, and NaN where free."""
    designs: tuple[Design, ...] = ()
    """One for each parameter in a regression; none otherwise."""
    covariates: Covariates | None = None
    distributed: bool = False

    @classmethod
    def of(
        cls,
        family: Family,
        data: Observations,
        fixed: Mapping[str, Any] | None,
        form: Form | None = None,
        distributed: bool = False,
    ) -> Problem:
        """A problem without covariates."""
        form = form or Form()
        held = Model(family, len(data.parts), form).parse_fixed(fixed)
        return cls(family, form, data, held, distributed=distributed)

    def with_formulas(self, formulas: Mapping[str, str], covariates: Covariates) -> Problem:
        """The problem as a regression, with "1" for each parameter that has no formula."""
        self.model.require_names(formulas)
        terms = (covariates.terms(formulas.get(name, "1"), name) for name in self.model.names)
        return replace(self, designs=tuple(map(Design.of, terms)), covariates=covariates)

    @cached_property
    def model(self) -> Model:
        columns = tuple(0 if d.constant else len(d.terms) for d in self.designs)
        censored = devices.gather(self.data.censored, self.distributed).any()
        record = Censored() if censored else Record()
        return Model(
            self.family, len(self.data.parts), self.form, record, columns if any(columns) else ()
        )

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

    @cached_property
    def bases(self) -> np.ndarray:
        """The orthonormal columns of all designs that are not constant."""
        return np.hstack([self.data.x[:, :0], *(d.basis for d in self.designs if not d.constant)])

    @cached_property
    def labels(self) -> list[str]:
        """A name for each reported element, such as concentration[sand]."""
        result: list[str] = []
        for i, p in enumerate(self.model.parameters):
            names = [f"{p.name}[{part}]" for part in self.data.parts] if p.event else [p.name]
            result += (
                [f"{name}: {term}" for term in self.designs[i].terms for name in names]
                if self.designs
                else names
            )
        return result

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

    def matrices_at(self, table: Any) -> list[np.ndarray]:
        """The model matrices for new rows, with the levels and transforms of the fitted ones."""
        assert self.covariates is not None
        frame = self.covariates.conform(table)
        return [d.source.at(frame) for d in self.designs]

    def values_at(self, theta: np.ndarray, matrices: Sequence[np.ndarray] | None = None) -> Values:
        """The parameters; in a regression, for each row of the model matrices."""
        if not self.designs:
            return self.model.split(theta)
        matrices = [d.matrix for d in self.designs] if matrices is None else matrices
        bases = [
            m @ d.to_terms for m, d in zip(matrices, self.designs, strict=True) if not d.constant
        ]
        design = np.hstack([matrices[0][:, :0], *bases])
        values = self.model.row_values(theta, design.T, self.fixed)
        return {
            p.name: np.broadcast_to(values[p.name], (len(design), *p.event))
            for p in self.model.parameters
        }

    def law_at(
        self, theta: np.ndarray, matrices: Sequence[np.ndarray] | None = None
    ) -> SimplexDistribution:
        """The law at `values_at`, in JAX's current dtype."""
        return self.model.law(self.values_at(theta, matrices))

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


class WithCovariates:
    """What the results of regressions share, fitted or sampled."""

    problem: Problem

    @property
    def terms(self) -> dict[str, tuple[str, ...]]:
        """The names of each parameter's terms, in the order of its coefficients."""
        return {
            name: d.terms
            for name, d in zip(self.problem.model.names, self.problem.designs, strict=True)
        }
