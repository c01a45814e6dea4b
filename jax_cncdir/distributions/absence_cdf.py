"""Each part's distribution function where parts can be absent, with its atoms at 0 and 1.

Parts are on the last axis. Each function gives P(X_j < x_j) and P(X_j <= x_j): a randomised
quantile residual is drawn between the two.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array

from ..special import thinning
from ..special.arrays import as_floats
from .absences import AbsenceDistribution, absences_of
from .simplex import SimplexDistribution

# Each pattern costs a quadrature for every part and set of parameters.
_MOST_PARTS = 8


def _checked(law: SimplexDistribution, probs: Array, x: Array) -> tuple[AbsenceDistribution, Array]:
    x = as_floats(x, law.concentration)[0]
    return absences_of(law, probs, validate_args=False)._checked(x), x


def _continuous(law: AbsenceDistribution, present: Array, x: Array) -> Array:
    """P(0 < X_j <= x_j and X_j < 1), given which parts are present."""
    alone = present.sum(-1, keepdims=True) <= 1
    level = law._given(present | alone)._by_part(lambda part, value: part.cdf(value), x)
    return jnp.where(present & ~alone, level, 0)


def _with_atoms(between: Array, zero: Array, one: Array, x: Array) -> tuple[Array, Array]:
    between = jnp.where(jnp.isnan(x), jnp.nan, between)
    below, up_to = (
        between + zero * (x > 0) + one * (x > 1),
        between + zero * (x >= 0) + one * (x >= 1),
    )
    return jnp.minimum(below, 1), jnp.minimum(up_to, 1)


@jax.jit
def absence_cdf(law: SimplexDistribution, probs: Array, x: Array) -> tuple[Array, Array]:
    """The marginal distribution function of each part, for up to 8 parts."""
    if law.event_shape[0] > _MOST_PARTS:
        raise NotImplementedError(
            "a marginal law with absent parts is a sum over every pattern of absences, which is "
            f"done for up to {_MOST_PARTS} parts, not {law.event_shape[0]}"
        )
    full, x = _checked(law, probs, x)
    batch = jnp.broadcast_shapes(full.batch_shape, x.shape[:-1])
    p = full.probs
    between = thinning.over_patterns(lambda present: _continuous(full, present, x), p, batch)
    no_other, any_part = thinning.product_of_others(p), thinning.chance_of_any(p)[..., None]
    return _with_atoms(between, p * (1 - no_other) / any_part, (1 - p) * no_other / any_part, x)


@jax.jit
def absence_cdf_given_others(
    law: SimplexDistribution, probs: Array, x: Array
) -> tuple[Array, Array]:
    """Each part's distribution function at the composition x, given which others it has.

    It gives uniform residuals as the marginal one does, with one quadrature and for any K.
    """
    full, x = _checked(law, probs, x)
    present = x > 0
    no_other = present.sum(-1, keepdims=True) - present == 0
    between = (1 - full.probs) * _continuous(full, present, x)
    return _with_atoms(between, jnp.where(no_other, 0, full.probs), no_other, x)
