"""Unconstrained coordinates for each of NumPyro's constraints.

They are NumPyro's own, except where those would hide a face of the boundary. Each coordinate is
the identity, the log or the logit of a *natural* one, whose ends are the ends of the constraint.
"""

from __future__ import annotations

from collections.abc import Callable
from enum import IntEnum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import biject_to, constraints


class Link(IntEnum):
    IDENTITY = 0
    LOG = 1
    LOGIT = 2


class Chart(NamedTuple):
    """The map from a site's coordinates to its value, and back."""

    value: Callable[[Array], Array]
    coordinates: Callable[[Array], Array]
    links: Any = Link.IDENTITY
    """Broadcasts along the coordinates' last axis."""
    owners: np.ndarray | None = None
    """For a matrix: the coordinate that each element chiefly follows, or -1 for none."""
    projective: bool = False
    """Only ratios along the last axis matter, so one coordinate there is spare."""


def _is(constraint: Any, *kinds: Any) -> bool:
    return isinstance(constraint, tuple(type(kind) for kind in kinds))


def _gaps(x: Array) -> Array:
    return jnp.diff(x, prepend=0.0)


def _interval(low: Any, high: Any) -> Chart:
    return Chart(
        lambda u: low + (high - low) * jax.nn.sigmoid(u),
        lambda x: jnp.log(x - low) - jnp.log(high - x),
        Link.LOGIT,
    )


def _matrix(constraint: Any, size: int) -> Chart:
    """NumPyro lists what lies below the diagonal by rows, and then any diagonal."""
    below = size * (size - 1) // 2
    owners = np.full((size, size), -1)
    owners[np.tril_indices(size, -1)] = np.arange(below)
    if not _is(constraint, constraints.lower_cholesky, constraints.corr_cholesky):
        owners = np.maximum(owners, owners.T)
    if _is(constraint, constraints.corr_cholesky, constraints.corr_matrix):
        # A partial correlation is tanh(u / 2) = 2 sigmoid(u) - 1.
        to = biject_to(constraint)
        return Chart(lambda u: to(u / 2), lambda x: 2 * to.inv(x), Link.LOGIT, owners)
    owners[np.diag_indices(size)] = below + np.arange(size)
    is_factor = _is(constraint, constraints.lower_cholesky)
    to = biject_to(constraints.lower_cholesky if is_factor else constraints.positive_definite)
    return Chart(to, to.inv, np.repeat([Link.IDENTITY, Link.LOG], [below, size]), owners)


def chart_for(constraint: Any, shape: tuple[int, ...]) -> Chart:
    """For a value of this shape. Raises NotImplementedError if the constraint has none."""
    c = constraints
    while isinstance(constraint, c.independent):
        constraint = constraint.base_constraint
    if constraint.is_discrete or _is(constraint, c.complex):
        raise NotImplementedError
    if _is(constraint, c.circular):
        return Chart(lambda u: (u + np.pi) % (2 * np.pi) - np.pi, jnp.asarray)
    if isinstance(constraint, c.interval):
        return _interval(constraint.lower_bound, constraint.upper_bound)
    if _is(constraint, c.positive, c.nonnegative, c.softplus_positive):
        return Chart(jnp.exp, jnp.log, Link.LOG)
    if isinstance(constraint, c.greater_than | c.less_than):
        to = biject_to(constraint)
        return Chart(to, to.inv, Link.LOG)
    if _is(constraint, c.simplex):
        # Broken sticks would be undetermined once the last two weights were 0.
        return Chart(jax.nn.softmax, jnp.log, Link.LOG, projective=True)
    if _is(constraint, c.sphere):
        return Chart(
            lambda u: u / jnp.linalg.norm(u, axis=-1, keepdims=True), jnp.asarray, projective=True
        )
    if _is(constraint, c.positive_ordered_vector):
        return Chart(lambda u: jnp.cumsum(jnp.exp(u), -1), lambda x: jnp.log(_gaps(x)), Link.LOG)
    if _is(constraint, c.ordered_vector):
        to = biject_to(constraint)
        return Chart(to, to.inv, np.where(np.arange(shape[-1]) == 0, Link.IDENTITY, Link.LOG))
    covariances = (c.lower_cholesky, c.positive_definite, c.positive_semidefinite)
    if _is(constraint, *covariances, c.corr_cholesky, c.corr_matrix):
        return _matrix(constraint, shape[-1])
    to = biject_to(constraint)
    return Chart(to, to.inv)
