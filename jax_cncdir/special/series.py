"""Hypergeometric series whose parameters differ from point to point, summed with their jets.

Horner's rule runs from the last term to the first. Each step multiplies and divides by factors that
are linear in one argument, for which Leibniz's rule has two terms. Nothing is divided by z, so the
derivatives are exact at z = 0.
"""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, lax

from .jets import jet_indices

Jet = dict[tuple[int, ...], Array]


def _without(index: tuple[int, ...], argument: int) -> tuple[int, ...]:
    position = index.index(argument)
    return index[:position] + index[position + 1 :]


def times_linear(jet: Jet, argument: int, factor: Array) -> Jet:
    """The jet of a product with a `factor` that is this argument plus a constant."""
    product = {index: factor * entry for index, entry in jet.items()}
    for index in jet:
        if argument in index:
            product[index] += index.count(argument) * jet[_without(index, argument)]
    return product


def over_linear(jet: Jet, argument: int, inverse: Array) -> Jet:
    """The jet of a quotient by such a factor, given its `inverse`."""
    quotient: Jet = {}
    for index, entry in jet.items():
        if argument in index:
            entry = entry - index.count(argument) * quotient[_without(index, argument)]
        quotient[index] = inverse * entry
    return quotient


def shifted_series(order: int, a: Array | None, b: Array, z: Array, terms: Array) -> Jet:
    """The jet in (a, b, z) of sum_k (a)_k z**k / ((b)_k (k + 1)!), over its first `terms` terms.

    Without a, it is the jet in (b, z) of the same sum without (a)_k. Arguments have one shape.
    """
    indices = jet_indices(2 if a is None else 3, order)
    in_b, in_z = (0, 1) if a is None else (1, 2)

    def step(i: Array, entries: list[Array]) -> list[Array]:
        k = (terms - 1 - i).astype(z.dtype)
        jet = over_linear(dict(zip(indices, entries, strict=True)), in_b, 1 / (b + k))
        if a is not None:
            jet = times_linear(jet, 0, a + k)
        scale = 1 / (k + 2)
        value, *slopes = (scale * entry for entry in times_linear(jet, in_z, z).values())
        return [1 + value, *slopes]

    start = [jnp.zeros_like(z) for _ in indices]
    return dict(zip(indices, lax.fori_loop(0, terms, step, start), strict=True))
