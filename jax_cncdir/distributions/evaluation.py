"""A log density on many values at once: validated, and laid out so that its kernels run fast."""

from __future__ import annotations

import math
from functools import partial, reduce
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..special.arrays import in_blocks

if TYPE_CHECKING:
    from .base import Parametric

# On fewer rows than this, starting a block's kernels takes longer than running them.
_FEWEST_ROWS_IN_BLOCK = 256


def _whole(law: Parametric, validate: bool, x: Array) -> tuple[Array, Array]:
    result, lead = law._log_prob(x), len(law.event_shape)
    if not validate:
        return result, jnp.ones(x.shape[lead:], bool)
    inside = law.support(jnp.moveaxis(x, 0, -1) if lead else x)
    missing = reduce(jnp.logical_or, list(jnp.isnan(x))) if lead else jnp.isnan(x)
    return jnp.where(inside, result, jnp.where(missing, jnp.nan, -jnp.inf)), inside


def _by_rows(law: Parametric, validate: bool, x: Array) -> tuple[Array, Array]:
    """In blocks along the axes of x after those of the law's event and of its sets, if any."""
    lead = len(law.event_shape) + bool(law.batch_shape)
    rows = max(law._block_elements // math.prod(law.shape()), _FEWEST_ROWS_IN_BLOCK)
    return in_blocks(partial(_whole, law, validate), (x,), rows, lead, recompute=False)


def _by_sets(law: Parametric, validate: bool, x: Array, shape: tuple) -> tuple[Array, Array]:
    """Put the axes of `shape` along which parameters vary first, and those of the rows last."""
    event = law.event_shape
    batch = (1,) * (len(shape) - len(law.batch_shape)) + law.batch_shape
    order = sorted(range(len(shape)), key=lambda axis: batch[axis] == 1)
    sets = math.prod(batch)

    x = x.reshape(event + (1,) * (len(event + shape) - x.ndim) + x.shape[len(event) :])
    if any(own > 1 and size > 1 for own, size in zip(x.shape[len(event) :], batch, strict=True)):
        x = jnp.broadcast_to(x, event + shape)
    x = x.transpose(*range(len(event)), *(len(event) + axis for axis in order))
    x = x.reshape(*event, -1, math.prod(shape) // sets)

    def as_column(parameter: Array) -> Array:
        own_event = parameter.shape[len(law.batch_shape) :]
        full = jnp.broadcast_to(parameter, law.batch_shape + own_event)
        return full.reshape(sets, 1, *own_event)

    result, inside = _by_rows(law._with(*map(as_column, law._parameters)), validate, x)
    return result.reshape([shape[axis] for axis in order]).transpose(np.argsort(order)), inside


# `validate` is passed apart, since a pytree of a distribution forgets NumPyro's default for it.
@partial(jax.jit, static_argnums=2)
def log_prob_and_inside(law: Parametric, value: Array, validate: bool) -> tuple[Array, Array]:
    """The log density, and whether each value, in some order, passes validation."""
    law, lead = law._checked(value), len(law.event_shape)
    x = jnp.moveaxis(value, -1, 0) if lead else value
    if not law.batch_shape:
        return _by_rows(law, validate, x)
    shape = jnp.broadcast_shapes(law.batch_shape, x.shape[lead:])
    sets = math.prod(law.batch_shape)
    more_rows_than_sets = math.prod(shape) > sets * sets
    # A subclass's own arrays may have the batch's shape, and would be left behind.
    only_parameters = len(jax.tree.leaves(law)) == len(law._parameters)
    if more_rows_than_sets and only_parameters:
        return _by_sets(law, validate, x, shape)
    return _whole(law, validate, x)
