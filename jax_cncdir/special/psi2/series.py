"""Humbert's Psi2 for moderate arguments and parameters that all rows share.

Psi2 is the mean of prod_i 0F1(b_i; z_i T) over T ~ Gamma(a), and one Gauss rule serves all rows.
With each 0F1 truncated, a factor at all nodes is one matrix product of a table with the powers of
the row's argument.
"""

from __future__ import annotations

from functools import cache, reduce

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import linalg, special

from ..arrays import einsum, in_blocks, powers
from ..hyp0f1_tables import series_table
from ..jets import log_jet
from .plans import Demand, Plan
from .rule import radau_rule
from .sums import Rule, finish, node_sums, weight_sums

# Rows times parts times terms in one block, which keeps its nodes in the processor's cache.
_BLOCK_ELEMENTS = 110_000


@cache
def _economiser(terms: int, power_terms: int) -> np.ndarray:
    """The map from c + x Q(x), as a power series, to the basis x, x u, x u**2, ..., 1; u = 2x - 1.

    Q is cut off as a Chebyshev series on [0, 1], which needs fewer terms. The constant stays
    exact, since it may be tiny beside Q.
    """
    k, j = np.arange(power_terms - 1), np.arange(terms - 1)[:, None]
    to_chebyshev = special.comb(2 * k, k - j) * np.where(j == 0, 1, 2) / 4.0**k
    basis = [np.polynomial.chebyshev.cheb2poly(row) for row in np.eye(terms - 1)]
    to_basis = np.array([np.pad(p, (0, terms - 1 - len(p))) for p in basis]).T @ to_chebyshev
    return np.roll(linalg.block_diag(1, to_basis), -1, axis=0)


def economise(plan: Plan, x: Array, transpose: bool = False) -> Array:
    """Map the last axis from powers to the plan's basis, or by the transpose of that map."""
    if plan.terms == plan.power_terms:
        return x
    matrix = _economiser(plan.terms, plan.power_terms).astype(x.dtype)
    flat = einsum("rk,kj->rj", x.reshape(-1, x.shape[-1]), matrix if transpose else matrix.T)
    return flat.reshape(*x.shape[:-1], -1)


def basis_at(plan: Plan, x: Array) -> Array:
    """The plan's basis at x in [0, 1], of shape (parts, terms, rows)."""
    plain = plan.terms == plan.power_terms
    # Two short runs of powers take fewer steps than one long one.
    u, run = x if plain else 2 * x - 1, 6 if plan.terms % 8 else 8
    high, low = powers(u**run, plan.terms // run, axis=1)[:, :, None], powers(u, run, axis=1)
    if plain:
        return (high * low[:, None]).reshape(len(x), plan.terms, -1)
    is_constant = np.arange(plan.terms).reshape(-1, run, 1) == plan.terms - 1
    basis = jnp.where(is_constant, 1, x[:, None, None] * high * low[:, None])
    return basis.reshape(len(x), plan.terms, -1)


def power_series(order: int, plan: Plan, b: Array, scale: Array) -> Array:
    """The jet in (b, y) of b 0F1(b; y), as (parts, jet, terms) in powers of y / scale.

    That product is smooth at b = 0. It is divided by a constant equal to b, to keep it in range.
    """
    series = series_table(order, b, True, plan.power_terms, scale)[..., 0].T
    # The table leaves out the first term, b.
    is_first = (np.eye(2, series.shape[1])[..., None] * np.eye(1, plan.power_terms)).astype(b.dtype)
    return (series + b[..., None] * is_first[0] + is_first[1]) / lax.stop_gradient(b)[..., None]


def node_powers(plan: Plan, t: Array, log_factor: Array | float = 0.0) -> Array:
    """(t / last t)**k exp(log_factor), as (nodes, terms). XLA computes an exponential only once."""
    log_ratio = jnp.log(jnp.maximum(t / lax.stop_gradient(t[-1]), jnp.finfo(t.dtype).tiny))
    return jnp.exp(jnp.arange(plan.power_terms, dtype=t.dtype) * log_ratio + log_factor)


def series_jet(order: int, plan: Plan, demand: Demand, a: Array, b: Array, z: Array) -> list[Array]:
    """The jet of log(Psi2 prod b), for a scalar a, b of shape (parts, 1) and z of (parts, rows)."""
    whole = radau_rule(order, a, plan.nodes, demand.tilt(lax.stop_gradient(a)))
    zero, rule = (Rule(*([x[s] for x in field] for field in whole)) for s in (np.s_[:1], np.s_[1:]))
    span, unit = lax.stop_gradient((jnp.maximum(demand.largest, 1e-3 * (b + 1) / (a + 20)), b))
    series = power_series(order, plan, b, span * lax.stop_gradient(rule.t[0][-1]))
    table = economise(plan, series[:, :, None] * node_powers(plan, rule.t[0]))
    table = table.reshape(len(b), -1, plan.terms)
    weight, at_zero = jnp.exp(rule.log_weight[0]), weight_sums(order, zero)
    origin, log_unit = jnp.prod(b / unit), jnp.log(unit).sum()

    def block(z: Array) -> list[Array]:
        factors = einsum("imj,ijr->imr", table, basis_at(plan, z / span))
        jet = jnp.split(factors, factors.shape[1] // plan.nodes, axis=1)
        if order == 0:
            mass = reduce(jnp.multiply, list(jet[0]), weight)
        else:
            # XLA would repeat a plain product in each kernel that uses it, but not a quotient.
            mass = weight / reduce(jnp.multiply, list(1 / jet[0]))
        sums = node_sums(order, rule, mass, z, log_jet(jet, 2))
        value, *slopes = finish(sums, at_zero, origin, b)
        return [value + log_unit, *slopes]

    return in_blocks(block, (z,), max(_BLOCK_ELEMENTS // (len(z) * plan.terms), 128), lead=1)
