"""The coordinates in which posteriors are sampled."""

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

from ..models.families import RidgeFamily
from ..models.model import Model
from ..models.parameters import Parameter
from ..models.problem import Problem
from .priors import default_prior, expanded, prior_scales, require_domain, scalar_support

# At either end of a ridge the likelihood is level, and the posterior has a long thin tail. Beyond
# this distance the coordinate grows only as the log of the slide, so that chains soon come back.
_BEND = 3.0


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Chart:
    """A map from unconstrained coordinates to the flat vector of a `Model`, with the prior.

    For one parameter, `own = biject(inner @ coordinates)` is what its prior describes, and
    `outer @ own` is what the model holds. On the `ridge`, all parameters are mapped together.
    """

    model: Model = field(metadata={"static": True})
    ridge: RidgeFamily | None = field(metadata={"static": True})
    regression: bool = field(metadata={"static": True})
    priors: dict[str, dist.Distribution]
    inner: dict[str, Any]
    outer: dict[str, Any]
    held: Any

    @classmethod
    def of(cls, problem: Problem, priors: Mapping[str, Any] | None) -> Chart:
        model, given = problem.model, dict(priors or {})
        free = model.split(problem.free)
        model.require_names(given)
        if not problem.free.any():
            raise ValueError("every parameter is fixed, so there is no posterior to sample")
        chosen, inner, outer = {}, {}, {}
        for i, p in enumerate(model.parameters):
            if not free[p.key].any():
                continue
            if not (problem.designs and p.takes_formula):
                chosen[p.key] = expanded(
                    p.name, given.get(p.name, default_prior(model, p)), p.event
                )
                require_domain(p, chosen[p.key])
                continue
            design = problem.designs[i]
            shape = (len(design.terms), *p.event)
            if p.name not in given:
                # In the orthonormal basis a slope is an effect for each standard deviation.
                loc, scale = prior_scales(model, p)
                level = design.project(np.ones(len(design.matrix))).reshape(
                    -1, *(1,) * len(p.event)
                )
                default = dist.Normal(loc * level, np.where(abs(level) > 1e-8, scale, scale / 2))
                chosen[p.key] = expanded(p.name, default, shape)
                continue
            chosen[p.key], outer[p.key] = (
                expanded(p.name, given[p.name], shape),
                np.linalg.inv(design.to_terms),
            )
            if scalar_support(chosen[p.key]) is constraints.real:
                inner[p.key] = design.to_terms
        open_ended = all(
            scalar_support(chosen[p.key])
            in ([constraints.real] if p.signed else [constraints.positive, constraints.nonnegative])
            for p in model.parameters
            if p.key in chosen
        )
        ridge = model.family if isinstance(model.family, RidgeFamily) else None
        if problem.designs or not (problem.free.all() and open_ended):
            ridge = None
        held = np.minimum(problem.held, model.upper)
        return cls(model, ridge, bool(problem.designs), chosen, inner, outer, held)

    @property
    def _sampled(self) -> list[tuple[Parameter, Any, tuple[int, ...]]]:
        """Each parameter with a prior, its bijection, and the shape of its coordinates."""
        result = []
        for p in self.model.parameters:
            if p.key in self.priors:
                transform = biject_to(self.priors[p.key].support)
                result.append(
                    (p, transform, tuple(transform.inverse_shape(self.priors[p.key].shape())))
                )
        return result

    def _is_intercept(self, p: Parameter) -> bool:
        """Whether the model holds it on its own scale, while its prior is on its link's."""
        return self.regression and p.takes_formula and not p.columns

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for _, _, shape in self._sampled)

    def unpack(self, coordinates: Array) -> tuple[Array, Array]:
        """The flat vector, and the log prior density of the coordinates."""
        values, log_density, start = self.model.split(self.held), jnp.zeros(()), 0
        if self.ridge:
            log_size, u = self.model.split(coordinates).values()
            slide = _BEND * jnp.sinh(u / _BEND)
            parameters = self.ridge.from_ridge(jnp.exp(log_size), slide)
            values = dict(zip(values, parameters, strict=True))
            log_density = jnp.log(jnp.cosh(u / _BEND)).sum() + self.ridge.log_ridge_jacobian(
                *parameters
            )
            log_density += sum(self.priors[name].log_prob(x) for name, x in values.items())
        for p, transform, shape in [] if self.ridge else self._sampled:
            u, start = (
                coordinates[start : start + math.prod(shape)].reshape(shape),
                start + math.prod(shape),
            )
            u = self.inner[p.key] @ u if p.key in self.inner else u
            own = transform(u)
            log_density += self.priors[p.key].log_prob(own) + transform.log_abs_det_jacobian(u, own)
            value = self.outer[p.key] @ own if p.key in self.outer else own
            values[p.key] = p.unlink(value) if self._is_intercept(p) else value
        theta = jnp.concatenate([jnp.ravel(x) for x in values.values()])
        # A density that has overflowed would trap a chain for good.
        log_density = jnp.where(log_density < jnp.inf, log_density, -jnp.inf)
        # A fixed element keeps its coordinate, which then just follows its prior.
        return jnp.where(jnp.isnan(self.held), theta, self.held), log_density

    def _pack(self, own: dict[str, Array]) -> Array:
        if self.ridge:
            size, slide = self.ridge.to_ridge(*(own[name] for name in self.model.names))
            return jnp.concatenate([jnp.log(size), _BEND * jnp.arcsinh(jnp.ravel(slide) / _BEND)])
        pieces = [(p.key, transform.inv(own[p.key])) for p, transform, _ in self._sampled]
        return jnp.concatenate(
            [
                jnp.ravel(jnp.linalg.solve(self.inner[n], u) if n in self.inner else u)
                for n, u in pieces
            ]
        )

    def near(self, theta: Array) -> Array:
        """The coordinates of a flat vector; zero for any that its prior does not allow."""
        own = {}
        for p, _, _ in self._sampled:
            value = self.model.split(theta)[p.key]
            value = p.link(value) if self._is_intercept(p) else value
            value = value.reshape(self.priors[p.key].shape())
            own[p.key] = (
                jnp.linalg.solve(self.outer[p.key], value) if p.key in self.outer else value
            )
        coordinates = self._pack(own)
        return jnp.where(
            abs(coordinates) < (jnp.inf if self.model.signed.any() else 30), coordinates, 0
        )

    def draw(self, key: Array) -> Array:
        """Coordinates drawn from the prior."""
        keys = jax.random.split(key, len(self.priors))
        return self._pack(
            {
                name: prior.sample(k)
                for k, (name, prior) in zip(keys, sorted(self.priors.items()), strict=True)
            }
        )
