"""The log-likelihood of a range of blocks of rows, with its gradient and Hessian."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..distributions import unchecked
from ..models.forms import Values
from ..models.model import Model
from ..models.records import Record
from ..special.jets import second_order


def _noise(model: Model, values: Values, weights: Array) -> Array:
    """The size of the rounding error in a log-likelihood."""
    size = unchecked.magnitude(model.law(values))
    return 2e-15 * jnp.sum(weights * (20 * model.parts + size))


def objective(
    model: Model, blocks: Array, first: Array, end: Array, limits: Array, fixed: Array
) -> Callable[[Array], list[Array]]:
    """The function from theta to the other fields of a `Point`.

    `blocks` has shape (blocks, fields, rows), with the parts, the weight and the design as fields.
    """

    def fold_designs(f: Callable[..., Any], join: Callable[[Array, Array], Array]) -> Any:
        def at(i: Array) -> Any:
            block = blocks[i]
            return f(block[: model.parts], block[model.parts], block[model.parts + 1 :])

        # As a program of its own, it is traced once for its shapes and for the loop.
        at = jax.jit(at)
        zeros = jax.tree.map(jnp.zeros_like, at.eval_shape(first))
        return lax.fori_loop(first, end, lambda i, sums: jax.tree.map(join, sums, at(i)), zeros)

    def by_rows(theta: Array) -> list[Array]:
        def block(x: Array, weights: Array, design: Array) -> list[Array]:
            def value(theta: Array) -> Array:
                values = model.row_values(theta, design, fixed)
                return weights @ model.log_likelihoods(values, x, limits)

            noise = _noise(model, model.row_values(theta, design, fixed), weights)
            return [*second_order(value, theta), noise]

        return fold_designs(block, jnp.add)

    if model.columns or model.record != Record() or not unchecked.sums_its_kernel(model.family.law):
        return by_rows

    def fold(f: Callable[[Array, Array], Any], join: Callable[[Array, Array], Array]) -> Any:
        return fold_designs(lambda x, weights, _: f(x, weights), join)

    log_parts, weight = fold(lambda x, weights: (jnp.log(x) @ weights, weights.sum()), jnp.add)

    def value(theta: Array) -> Array:
        law = model.law(model.split(theta))
        total = (law.concentration - 1) @ log_parts + unchecked.summed_log_kernel(law, fold, weight)
        # The test for lost digits is on the scale of one row.
        mean = lax.stop_gradient(total / jnp.maximum(weight, 1e-300))
        return total + 0 * unchecked.trusted(law, mean)

    return lambda theta: [
        *second_order(value, theta),
        _noise(model, model.split(theta), weight),
    ]
