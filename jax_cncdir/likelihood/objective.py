"""The log-likelihood of a range of blocks of rows, with its gradient and Hessian."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..models.model import Model
from ..special.jets import second_order


def _noise(model: Model, parameters: list[Array], weights: Array) -> Array:
    """The size of the rounding error in a log-likelihood."""
    size = model.family._of(*parameters)._magnitude()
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
                parameters = model.row_parameters(theta, design, fixed)
                return weights @ model.log_likelihoods(parameters, x, limits)

            noise = _noise(model, model.row_parameters(theta, design, fixed), weights)
            return [*second_order(value, theta), noise]

        return fold_designs(block, jnp.add)

    summed_kernel = model.family._summed_log_kernel
    if summed_kernel is None or model.censored or model.columns:
        return by_rows

    def fold(f: Callable[[Array, Array], Any], join: Callable[[Array, Array], Array]) -> Any:
        return fold_designs(lambda x, weights, _: f(x, weights), join)

    log_parts, weight = fold(lambda x, weights: (jnp.log(x) @ weights, weights.sum()), jnp.add)

    def value(theta: Array) -> Array:
        law = model.family._of(*model.split(theta).values())
        total = (law.concentration - 1) @ log_parts + summed_kernel(law, fold, weight)
        # The test for lost digits is on the scale of one row.
        mean = lax.stop_gradient(total / jnp.maximum(weight, 1e-300))
        return total + 0 * law._trusted(mean)

    return lambda theta: [
        *second_order(value, theta),
        _noise(model, list(model.split(theta).values()), weight),
    ]
