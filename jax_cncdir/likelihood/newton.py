"""Maximisation under lower bounds, by damped Newton steps on the exact Hessian.

Fits here have few parameters, flat curved ridges, and maxima on the boundary. Quasi-Newton
methods in log space crawl along the first and only drift toward the second.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

MOST_STEPS = 400
# Rounds of pinning, within one step, the elements that would cross their bounds.
_MOST_PINS = 8
_LONGEST_STEP = 1.0
# Steps in a row that promise less than the rounding error, after which a search ends.
_DONE = 6
# A search has joined a known maximum once it heads to within these of it: in every scaled element,
# and in the objective's quadratic model there.
_JOINED_STEP, _JOINED_DROP = 0.15, 0.5


class Point(NamedTuple):
    """An objective at `theta`, with the size of the rounding error in its value."""

    theta: Array
    value: Array
    gradient: Array
    hessian: Array
    noise: Array


def _propose(
    point: Point, scale: Array, free: Array, lower: Array, damping: Array
) -> tuple[Array, Array]:
    """The next trial, and the gain that the quadratic model predicts for it."""
    g = jnp.where(free, point.gradient * scale, 0)
    h = jnp.where(free & free[:, None], -point.hessian * scale * scale[:, None], 0)
    room = (lower - point.theta) / scale

    def solve(state: tuple) -> tuple:
        i, moving, _, _ = state
        pinned = jnp.where(free & ~moving, room, 0)
        values, vectors = jnp.linalg.eigh(
            jnp.where(moving & moving[:, None], h, 0), symmetrize_input=False
        )
        # Where the objective curves upward, its model has no top, so the step goes further uphill.
        curvature = jnp.where(values < 0, -0.3 * values, values)
        along = jnp.where(moving, g - h @ pinned, 0) @ vectors / (curvature + damping)
        step = jnp.where(moving, vectors @ along, pinned)
        # Only the first to reach its bound is pinned: the others may then turn back.
        reach = jnp.where(moving & (step < room), room / step, jnp.inf)
        first = jnp.min(reach)
        return i + 1, moving & ~((reach == first) & (first < 1)), step, first < 1

    start = (0, free & ((room < 0) | (g > 0)), g, True)
    step = lax.while_loop(lambda s: s[3] & (s[0] < _MOST_PINS), solve, start)[2]
    # Along a flat direction Newton's step overshoots far, to where evaluation is slow too.
    step = jnp.maximum(step, room)
    step = step / jnp.maximum(jnp.max(abs(step)) / _LONGEST_STEP, 1)
    bounded = step <= room
    trial = jnp.where(free & bounded, lower, point.theta + step * scale)
    return jnp.where(free, trial, point.theta), step @ (g - 0.5 * h @ step)


def _heads_for(known: Point, trial: Array, scale: Array, free: Array) -> Array:
    """Whether a trial lies close beside the maximum `known`."""
    gap = trial - known.theta
    near = jnp.all(abs(gap) <= jnp.where(free, _JOINED_STEP * scale, 0))
    slope = jnp.where(free & (gap != 0), known.gradient + 0.5 * (known.hessian * gap).sum(1), 0)
    return near & (abs(jnp.sum(slope * gap)) < _JOINED_DROP)


def maximise(
    evaluate: Callable[[Array], Point],
    start: Array,
    free: Array,
    lower: Array,
    relative: Array,
    known: Point | None = None,
) -> tuple[Point, Array | int]:
    """The best point reached from `start`, and the number of evaluations.

    Steps are damped in proportion to 1 + |theta| where `relative`, and equally elsewhere. The
    caller judges from the result whether it is a maximum. A search that heads for a `known`
    maximum from below returns that, and saves its last steps. A NaN value means none is known.
    """

    def step(state: tuple) -> tuple:
        i, point, trial, predicted, damping, calm = state
        new = evaluate(trial)
        finite = jnp.isfinite(new.value + new.hessian.sum())
        gain = new.value - point.value
        # Near the maximum the gain drowns in rounding, while the gradient is still a sound guide.
        unresolved = abs(predicted) < point.noise
        accept = (i == 0) | (finite & ((gain > 0) | (unresolved & (gain > -point.noise))))
        good = accept & (unresolved | (gain > 0.6 * predicted))
        damping = damping * jnp.where(good, 0.1, jnp.where(accept & (gain > 0.2 * predicted), 1, 6))
        damping = jnp.where(accept, jnp.maximum(damping, 1e-12), jnp.maximum(damping, 1e-4))
        point = jax.tree.map(lambda a, b: jnp.where(accept, a, b), new, point)
        scale = jnp.where(relative, 1 + abs(point.theta), 1)
        trial, predicted = _propose(point, scale, free, lower, damping)
        calm = jnp.where(abs(predicted) < point.noise, calm + 1, 0)
        done = (abs(predicted) < 1e-4 * point.noise) & (damping < 1e-2) | jnp.isnan(predicted)
        calm = jnp.where(done, _DONE, calm)
        if known is not None:
            joins = _heads_for(known, trial, scale, free)
            calm = jnp.where(joins & (point.value < known.value), _DONE + 1, calm)
        return i + 1, point, trial, predicted, damping, calm

    zero = jnp.zeros(())
    blank = Point(start, zero, 0 * start, jnp.zeros(start.shape * 2), zero)
    state = (0, blank, start, zero, zero + 1, 0)
    steps, point, *_, calm = lax.while_loop(
        lambda s: (s[0] < MOST_STEPS) & (s[5] < _DONE), step, state
    )
    if known is not None:
        point = jax.tree.map(partial(jnp.where, calm > _DONE), known, point)
    return point, steps
