"""Derivative rules for elementwise functions.

A *jet* is a function's value followed by its partial derivatives up to some order. Handing JAX
the jet, where it would otherwise differentiate the evaluation, keeps compiled programs small and
lets the evaluation use loops whose length depends on the data.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial, reduce
from itertools import combinations_with_replacement
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from .sealed import sealed


def jet_indices(arity: int, order: int) -> list[tuple[int, ...]]:
    """The arguments differentiated in each entry of a jet: (), (0,), (1,), (0, 0), (0, 1), ..."""
    return [i for n in range(order + 1) for i in combinations_with_replacement(range(arity), n)]


def _live(tangents: Sequence[Any]) -> list[int]:
    return [i for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero)]


def partial_derivative(f: Callable[..., Any], args: Sequence[Array], i: int) -> tuple[Any, Any]:
    """The value of an elementwise `f` and its derivative in argument `i`, in forward mode."""
    return jax.jvp(lambda x: f(*args[:i], x, *args[i + 1 :]), (args[i],), (jnp.ones_like(args[i]),))


def _forward_mode(f: Callable[..., list[Array]]) -> Callable[..., list[Array]]:
    """Differentiate an elementwise `f` in forward mode only, whatever mode the caller uses."""
    wrapped = jax.custom_jvp(f)

    def rule(args: Sequence[Array], tangents: Sequence[Any]) -> tuple[list[Array], list[Array]]:
        def slope(i: int, *xs: Array) -> list[Array]:
            return partial_derivative(f, xs, i)[1]

        terms = [
            [s * tangents[i] for s in _forward_mode(partial(slope, i))(*args)]
            for i in _live(tangents)
        ]
        return wrapped(*args), [reduce(jnp.add, entry) for entry in zip(*terms, strict=True)]

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def log_jet(jet: Sequence[Array], arity: int) -> list[Array]:
    """The derivatives of log V, to order two at most, from the jet of V."""
    inverse = 1 / jet[0]
    ratios = [v * inverse for v in jet[1:]]
    pairs = zip(ratios[arity:], jet_indices(arity, 2)[1 + arity :], strict=False)
    return ratios[:arity] + [second - ratios[i] * ratios[j] for second, (i, j) in pairs]


def from_jet(
    jet: Callable[..., list[Array]], order: int = 0, arity: int | None = None
) -> Callable[..., list[Array]]:
    """Make `jet(order, *args)`, written out to order two, differentiable to every order.

    Arguments after the first `arity` must be functions of those, given only for their accuracy.
    """

    def evaluate(*args: Array) -> list[Array]:
        return jet(order, *args)

    if order == 2:
        return _forward_mode(evaluate)
    wrapped, higher = jax.custom_jvp(evaluate), from_jet(jet, order + 1, arity)

    def rule(args: Sequence[Array], tangents: Sequence[Any]) -> tuple[list[Array], list[Array]]:
        tangents = tangents[:arity]
        entries = dict(
            zip(jet_indices(len(tangents), order + 1), sealed(higher, *args), strict=True)
        )
        wanted = jet_indices(len(tangents), order)
        return [entries[index] for index in wanted], [
            reduce(
                jnp.add,
                [entries[tuple(sorted((*index, i)))] * tangents[i] for i in _live(tangents)],
            )
            for index in wanted
        ]

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def second_order(f: Callable[[Array], Array], x: Array) -> list[Array]:
    """The value, gradient and Hessian of a scalar function of a vector, in one pass."""

    def gradient(x: Array) -> tuple[Array, list[Array]]:
        value, slope = jax.value_and_grad(f)(x)
        return slope, [value, slope]

    hessian, lower = jax.jacfwd(gradient, has_aux=True)(x)
    return [*lower, hessian]


def second_order_model(jet: Sequence[Array], x: Array) -> Array:
    """A scalar with the given value, gradient and Hessian at x. Its higher derivatives are zero."""
    value, gradient, hessian = jet
    step = x - jax.lax.stop_gradient(x)
    return value + jnp.sum(step * (gradient + 0.5 * jnp.sum(hessian * step, axis=1)))
