"""The log-likelihood of a range of blocks of rows, with its gradient and Hessian."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..distributions import unchecked
from ..models.model import Model
from ..models.parameters import Values
from ..models.records import Record
from ..special.jets import second_order

# The rounding error in a row's log-likelihood, for each unit of the terms that cancel in it, and
# the units that each part adds whatever the parameters.
_ERROR, _UNITS_A_PART = 2e-15, 20


def rounding_error(model: Model, values: Values) -> Array:
    """The size of the rounding error in one row's log-likelihood."""
    return _ERROR * (_UNITS_A_PART * model.parts + unchecked.magnitude(model.law(values)))


def objective(
    model: Model, blocks: Array, first: Array, end: Array, limits: Array
) -> Callable[[Array], list[Array]]:
    """The function from theta to the other fields of a `Point`, for a model without covariates.

    `blocks` has shape (blocks, fields, rows), with the parts and the weight as fields.
    """

    def fold(f: Callable[[Array, Array], Any], join: Callable[[Array, Array], Array]) -> Any:
        # As a program of its own, it is traced once for its shapes and for the loop.
        at = jax.jit(lambda i: f(blocks[i][:-1], blocks[i][-1]))
        zeros = jax.tree.map(jnp.zeros_like, at.eval_shape(first))
        return lax.fori_loop(first, end, lambda i, sums: jax.tree.map(join, sums, at(i)), zeros)

    def by_rows(theta: Array) -> list[Array]:
        def block(x: Array, weights: Array) -> list[Array]:
            def value(theta: Array) -> Array:
                return weights @ model.log_likelihoods(model.split(theta), x, limits)

            return [*second_order(value, theta), weights.sum()]

        *jet, weight = fold(block, jnp.add)
        return [*jet, weight * rounding_error(model, model.split(theta))]

    if model.record != Record() or not unchecked.sums_its_kernel(model.family.law):
        return by_rows

    log_parts, weight = fold(lambda x, weights: (jnp.log(x) @ weights, weights.sum()), jnp.add)

    def value(theta: Array) -> Array:
        law = model.law(model.split(theta))
        total = (law.concentration - 1) @ log_parts + unchecked.summed_log_kernel(law, fold, weight)
        # The test for lost digits is on the scale of one row.
        mean = lax.stop_gradient(total / jnp.maximum(weight, 1e-300))
        return total + 0 * unchecked.trusted(law, mean)

    return lambda theta: [
        *second_order(value, theta),
        weight * rounding_error(model, model.split(theta)),
    ]
