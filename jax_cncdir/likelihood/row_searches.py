"""Searches for a regression's maximum. All starts step together, in NumPy, and share blocks."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..models.model import Model
from ..models.problem import Problem
from ..models.rows import Layout, block_length, by_blocks, row_slopes, values_of
from ..runtime.compiling import program
from .newton import Point, Region, maximise_together
from .objective import rounding_error
from .optimum import PILOT_ROWS, Optimum, promising

# Blocks whose results are held at once: few enough for the cache, enough to keep JAX busy.
_BLOCKS_AT_ONCE = 8
# Searches step together while their Hessians hold fewer numbers than this.
_MOST_NUMBERS = 2**22


def _row_jets(model: Model, fields: Array, constants: Array) -> Array:
    """For each row: the log-likelihood, its rounding error, its gradient and half its Hessian."""
    predictors, x = fields[: model.size], fields[model.size :]
    linked, limits = constants[: model.size], constants[model.size :]

    def total(predictors: Array) -> tuple[Array, Array]:
        each = model.log_likelihoods(values_of(model, predictors, linked), x, limits)
        return each.sum(), each

    def gradient(predictors: Array) -> tuple[Array, list[Array]]:
        slopes, each = jax.grad(total, has_aux=True)(predictors)
        return slopes, [each, slopes]

    hessian, (each, slopes) = row_slopes(gradient, predictors)
    noise = rounding_error(model, values_of(model, predictors, linked))
    upper = [hessian[i, i:] for i in range(model.size)]
    return jnp.concatenate([each[None], noise[None], slopes, *upper])


@cache
def _program(model: Model) -> Callable[..., Array]:
    return program(partial(_row_jets, model), f"rows {model}")


@cache
def _pairs(size: int) -> np.ndarray:
    """Where each entry of a symmetric matrix lies among those of its upper triangle."""
    positions = np.zeros((size, size), int)
    positions[np.triu_indices(size)] = np.arange(size * (size + 1) // 2)
    return np.maximum(positions, positions.T)


class RowSolver:
    """A regression, or several that differ only in their compositions."""

    def __init__(self, problem: Problem, model: Model | None = None) -> None:
        self._problem, self._layout, self._model = problem, Layout(problem), model or problem.model
        self._constants = np.concatenate([self._layout.linked, problem.limits])
        self._length = block_length(self._model)
        self._at_once = _BLOCKS_AT_ONCE * self._length
        column, element = self._layout.column, self._layout.element
        self._entries = (
            _pairs(self._layout.width)[column[:, None], column],
            _pairs(self._model.plain.size)[element[:, None], element],
        )

    def _sums(self, thetas: np.ndarray, xs: Sequence[np.ndarray], rows: slice) -> list[np.ndarray]:
        """The fields of a `Point` after theta, over some rows, for each theta and its data."""
        layout, plain, (count, weight) = self._layout, self._model.plain, self._problem.totals
        design = layout.design(rows)
        x = np.stack([own[rows].T for own in xs], axis=1)
        fields = np.concatenate([layout.predictors(thetas, design), x])
        jets = by_blocks(
            _program(plain), self._length, fields.reshape(len(fields), -1), self._constants
        )
        jets = jets.reshape(-1, *x.shape[1:]).transpose(1, 2, 0)
        # Weights have mean one, so that tolerances do not depend on their scale.
        weighted = design * (self._problem.data.weights[rows] * (count / weight))
        first, second = weighted @ jets[..., : 2 + plain.size], jets[..., 2 + plain.size :]
        products = [(weighted[c] * design[c:]) @ second for c in range(layout.width)]
        hessian = np.concatenate(products, axis=1)[:, *self._entries]
        return [
            first[:, 0, 0],
            first[:, layout.column, 2 + layout.element],
            hessian,
            first[:, 0, 1],
        ]

    def _evaluate(self, thetas: np.ndarray, xs: Sequence[np.ndarray]) -> Point:
        rows, groups = len(xs[0]), []
        together = max(self._at_once // rows, 1)
        for i in range(0, len(thetas), together):
            own = thetas[i : i + together], xs[i : i + together]
            sums = self._sums(*own, slice(self._at_once))
            for first in range(self._at_once, rows, self._at_once):
                more = self._sums(*own, slice(first, first + self._at_once))
                sums = [a + b for a, b in zip(sums, more, strict=True)]
            groups.append(sums)
        return Point(thetas, *(np.concatenate(field) for field in zip(*groups, strict=True)))

    def search(self, starts: np.ndarray, free: np.ndarray, xs: Sequence[np.ndarray]) -> Optimum:
        """Where the search from each start ends, on its entry of `xs`; those on one array race."""
        model, found = self._model, []
        region = Region(free, model.lower, model.upper, model.own_scale | model.signed)
        together = max(_MOST_NUMBERS // model.size**2, 1)
        for i in range(0, len(starts), together):

            def evaluate(thetas: np.ndarray, which: np.ndarray, first: int = i) -> Point:
                return self._evaluate(thetas, [xs[first + j] for j in which])

            races = np.unique([id(x) for x in xs[i : i + together]], return_inverse=True)[1]
            point, steps = maximise_together(evaluate, starts[i : i + together], region, races)
            found.append(Optimum(*point, steps))
        return Optimum.join(found)

    def maximise(self, starts: np.ndarray, free: np.ndarray) -> Optimum:
        """Where searches from (starts, size) starts end."""
        problem = self._problem
        if len(problem.data.x) > 4 * PILOT_ROWS and len(starts) > 1:
            pilot = RowSolver(problem.sample(PILOT_ROWS), self._model)
            starts = promising(pilot.maximise(starts, free))
        return self.search(starts, free, [problem.data.x] * len(starts))
