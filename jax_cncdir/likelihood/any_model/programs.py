"""The compiled programs of one model. Each takes the model's numbers, then its coordinates."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...runtime.compiling import program
from ...runtime.structure import Numbers, Structure
from .sites import MOST_KEPT

# Derivatives along several directions are taken at once, while an array stays within this size.
_BATCH_NUMBERS = 2**19
# The rounding error in a log probability, for each unit of its size and one more.
_ERROR = 1e-13
# L-BFGS hands over to Newton's method after so many steps, or a step that gains less than this.
_MOST_STEPS, _LEAST_GAIN = 200, 1e-4


def _log_likelihoods(structure: Structure, numbers: Numbers, u: Array) -> tuple[Array, Array]:
    """Each term's weighted sum, and the size of the rounding error in their total."""
    reading = structure(numbers, u)
    sums, sizes = [], []
    for term, scale in zip(reading.terms, reading.scales, strict=True):
        kept = jnp.where(scale > 0, term, 0.0)
        sums.append(jnp.sum(scale * kept))
        sizes.append(jnp.sum(scale * (1 + jnp.abs(lax.stop_gradient(kept)))))
    return jnp.stack(sums), _ERROR * jnp.stack(sizes).sum()


def _batch_size(structure: Structure, directions: int) -> int | None:
    """For `lax.map`. It divides the directions, since a remainder would be compiled apart."""
    # Reverse mode strips custom derivatives within a scan, and what is left may not be batchable.
    if structure.has_scan:
        return None
    most = np.clip(_BATCH_NUMBERS // structure.largest, 1, directions)
    return max((size for size in range(2, most + 1) if directions % size == 0), default=None)


def _by_forward_mode(f: Callable[[Array], Any], batch_size: int | None) -> Callable[[Array], Any]:
    """f, whose derivative is taken in forward mode whatever mode the caller uses."""
    wrapped = jax.custom_jvp(f)

    @wrapped.defjvp
    def rule(at: tuple[Array], along: tuple[Array]) -> tuple[Any, Any]:
        (u,), (direction,) = at, along
        slopes = lax.map(lambda e: jax.jvp(f, at, (e,))[1], jnp.eye(len(u)), batch_size=batch_size)
        return f(u), jax.tree.map(lambda slope: direction @ slope, slopes)

    return wrapped


class Programs:
    """Each is compiled on its first use.

    With `forward`, gradients are taken in forward mode. That is slower, but a NaN in a masked row
    stays there, where in reverse mode it would reach the parameters as 0 times NaN.
    """

    def __init__(self, structure: Structure, forward: bool) -> None:
        self._structure, self._forward = structure, forward
        self.terms = program(partial(_log_likelihoods, structure))
        self.second_order = program(self._second_order)
        self.climb = program(self._climb)
        self.values = program(self._values)
        self.spread = program(self._spread)

    def _objective(self, numbers: Numbers, size: int) -> Callable[[Array], tuple[Array, Array]]:
        def objective(u: Array) -> tuple[Array, Array]:
            sums, noise = _log_likelihoods(self._structure, numbers, u)
            return sums.sum(), noise

        if self._forward:
            return _by_forward_mode(objective, _batch_size(self._structure, size))
        return objective

    def _second_order(self, numbers: Numbers, u: Array) -> tuple[Array, Array, Array, Array]:
        """The other fields of a `Point`. Memory does not grow with the number of parameters."""

        def gradient(u: Array) -> tuple[Array, tuple[Array, Array]]:
            rest, slope = jax.value_and_grad(self._objective(numbers, len(u)), has_aux=True)(u)
            return slope, rest

        # Not `linearize`, which loses the custom derivatives of what is evaluated in blocks.
        def column(direction: Array) -> tuple:
            slope, change, rest = jax.jvp(gradient, (u,), (direction,), has_aux=True)
            return change, slope, *rest

        batch_size = _batch_size(self._structure, len(u))
        hessian, slopes, values, noises = lax.map(column, jnp.eye(len(u)), batch_size=batch_size)
        return values[0], slopes[0], (hessian + hessian.T) / 2, noises[0]

    def _climb(self, numbers: Numbers, u: Array, value: Array, gradient: Array) -> tuple:
        """L-BFGS from a point with this value and gradient: its best point, value and steps."""
        import optax

        def loss(u: Array) -> Array:
            return -self._objective(numbers, len(u))(u)[0]

        def step(carry: tuple) -> tuple:
            u, value, gradient, state, steps, _ = carry
            change, state = solver.update(
                gradient, state, u, value=value, grad=gradient, value_fn=loss
            )
            new = (u + change, *(optax.tree_utils.tree_get(state, x) for x in ("value", "grad")))
            better = (new[1] < value) & jnp.isfinite(new[1] + new[2].sum())
            kept = jax.tree.map(partial(jnp.where, better), new, (u, value, gradient))
            return *kept, state, steps + 1, value - kept[1]

        def running(carry: tuple) -> Array:
            *_, steps, gain = carry
            return (steps < _MOST_STEPS) & (gain > _LEAST_GAIN)

        solver = optax.lbfgs()
        first = (u, -value, -gradient, solver.init(u), 0, jnp.inf)
        u, value, _, _, steps, _ = lax.while_loop(running, step, first)
        return u, -value, steps

    def _values(self, numbers: Numbers, u: Array) -> list[Array]:
        """All elements of the param sites as one vector, and then each deterministic site."""
        reading = self._structure(numbers, u)
        return [jnp.concatenate([x.ravel() for x in reading.params]), *reading.derived]

    def _spread(self, numbers: Numbers, u: Array, root: Array) -> tuple[Array, list[Array]]:
        """The parameters' slopes along each column of `root`, and the errors of all `values`.

        Squares are summed one column at a time, so a site costs no more memory than its value.
        """

        def values(u: Array) -> list[Array]:
            return [x.astype(float) for x in self._values(numbers, u)]

        def add(sums: list[Array], direction: Array) -> tuple[list[Array], Array]:
            slopes = jax.jvp(values, (u,), (direction,))[1]
            return [total + x**2 for total, x in zip(sums, slopes, strict=True)], slopes[0]

        zeros = [jnp.zeros(x.shape) for x in jax.eval_shape(values, u)]
        sums, slopes = lax.scan(add, zeros, root.T)
        return slopes, [jnp.sqrt(total) for total in sums]


programs_for = lru_cache(MOST_KEPT)(Programs)
