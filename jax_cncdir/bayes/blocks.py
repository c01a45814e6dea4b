"""One parameter's prior, and the unconstrained coordinates in which it is sampled."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import biject_to, constraints

from ..models.design import Design
from ..models.parameters import Parameter
from ..models.problem import Problem
from .priors import (
    default_coefficients,
    default_prior,
    elements_of,
    expanded,
    require_domain,
    scalar_support,
)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Block:
    """The prior describes `own = biject(inner @ coordinates)`, and the model holds `outer @ own`.

    A matrix that is None is the identity.
    """

    parameter: Parameter = field(metadata={"static": True})
    is_intercept: bool = field(metadata={"static": True})
    """Whether the model holds it on its own scale, while its prior is on its link's."""
    prior: dist.Distribution
    inner: Any = None
    outer: Any = None

    @property
    def shape(self) -> tuple[int, ...]:
        """Of its coordinates."""
        return tuple(biject_to(self.prior.support).inverse_shape(self.prior.shape()))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_linear(self) -> bool:
        """Whether the prior allows any number, so that the coordinates are the coefficients."""
        return scalar_support(self.prior) is constraints.real

    def unpack(self, coordinates: Array) -> tuple[Array, Array]:
        """What the model holds, and the log prior density of the coordinates."""
        transform, u = biject_to(self.prior.support), coordinates.reshape(self.shape)
        u = u if self.inner is None else self.inner @ u
        own = transform(u)
        log_density = self.prior.log_prob(own) + transform.log_abs_det_jacobian(u, own)
        value = own if self.outer is None else self.outer @ own
        return self.parameter.unlink(value) if self.is_intercept else value, log_density

    def own(self, value: Array) -> Array:
        """What the prior describes, from what the model holds."""
        value = self.parameter.link(value) if self.is_intercept else value
        value = value.reshape(self.prior.shape())
        return value if self.outer is None else jnp.linalg.solve(self.outer, value)

    def pack(self, own: Array) -> Array:
        """The coordinates of what the prior describes."""
        u = biject_to(self.prior.support).inv(own)
        return jnp.ravel(u if self.inner is None else jnp.linalg.solve(self.inner, u))


def _coefficients(problem: Problem, p: Parameter, design: Design, given: Any) -> Block:
    shape = (len(design.terms), *p.event)
    if given is None:
        default = default_coefficients(problem.model, p, design)
        return Block(p, not p.columns, expanded(p.name, default, shape))
    if p.part is not None:
        terms = problem.naming.terms[p.name]
        own = np.array([terms.index(term) for term in design.terms]), p.part
        given = elements_of(p.name, given, (len(terms), problem.model.parts), own)
    prior = expanded(p.name, given, shape)
    inner = design.to_terms if scalar_support(prior) is constraints.real else None
    return Block(p, not p.columns, prior, inner, np.linalg.inv(design.to_terms))


def blocks_of(problem: Problem, given: Mapping[str, Any]) -> tuple[Block, ...]:
    """A block for each parameter that is not wholly fixed, with the given prior or its default."""
    model, blocks = problem.model, []
    for i, p in enumerate(model.parameters):
        if not problem.free[p.span].any():
            continue
        if problem.designs and p.takes_formula:
            blocks.append(_coefficients(problem, p, problem.designs[i], given.get(p.name)))
            continue
        prior = expanded(p.name, given.get(p.name, default_prior(model, p)), p.event)
        require_domain(p, prior)
        blocks.append(Block(p, False, prior))
    return tuple(blocks)
