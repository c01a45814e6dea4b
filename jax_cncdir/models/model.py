"""The likelihood of a block of rows as a function of one flat vector, for any family."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import constraints

from ..distributions import FAMILIES, SimplexDistribution
from ..distributions.simplex import align
from ..special.arrays import Numeric, sum_leading

Family = type[SimplexDistribution]

# A shape that tends to 0 is held here. The censored term cancels log(shape), so it needs more room.
_SHAPE_FLOOR, _CENSORED_SHAPE_FLOOR = 1e-10, 1e-6


def as_family(family: Any) -> Family:
    """A family given as its class or its name."""
    if isinstance(family, type) and issubclass(family, SimplexDistribution):
        return family
    for name, known in FAMILIES.items():
        if (
            isinstance(family, str)
            and family.lower().replace("-", "").replace("_", "") == name.lower()
        ):
            return known
    raise ValueError(f"unknown family {family!r}: use one of jax_cncdir's {', '.join(FAMILIES)}")


class Parameter(NamedTuple):
    """One named parameter, and where its numbers lie in the flat vector."""

    name: str
    event: tuple[int, ...]
    domain: Any
    columns: int
    """Columns of its design matrix; 0 if it is the same for every row."""
    span: slice

    @property
    def signed(self) -> bool:
        """Whether it takes any real value, and so has an identity link and not a log link."""
        return self.domain is constraints.real

    @property
    def shape(self) -> tuple[int, ...]:
        return ((self.columns,) if self.columns else ()) + self.event


@dataclass(frozen=True)
class Model:
    """All that a compiled likelihood depends on, besides the shape of its buffers.

    A parameter without covariates is held on its own scale, so that it can reach its bound. One
    with covariates is held as coefficients.
    """

    family: Family
    parts: int
    censored: bool = False
    columns: tuple[int, ...] = ()

    @property
    @cache  # noqa: B019  (models are few, small and equal by value)
    def parameters(self) -> list[Parameter]:
        result, start = [], 0
        for i, (name, constraint) in enumerate(self.family.arg_constraints.items()):
            event, columns = (
                (self.parts,) * constraint.event_dim,
                self.columns[i] if self.columns else 0,
            )
            end = start + max(columns, 1) * math.prod(event)
            domain = getattr(constraint, "base_constraint", constraint)
            result.append(Parameter(name, event, domain, columns, slice(start, end)))
            start = end
        return result

    @property
    @cache  # noqa: B019
    def size(self) -> int:
        return self.parameters[-1].span.stop

    @property
    @cache  # noqa: B019
    def lower(self) -> np.ndarray:
        """The lower bound of each element of the flat vector."""
        floor = _CENSORED_SHAPE_FLOOR if self.censored else _SHAPE_FLOOR
        return self.flatten(
            [
                -np.inf
                if p.columns or p.signed
                else floor
                if p.domain is constraints.positive
                else 0.0
                for p in self.parameters
            ]
        )

    @property
    @cache  # noqa: B019
    def own_scale(self) -> np.ndarray:
        """Which elements are parameters themselves, and not coefficients."""
        return self.flatten([not p.columns for p in self.parameters])

    @property
    @cache  # noqa: B019
    def signed(self) -> np.ndarray:
        """Which elements belong to a parameter that takes any real value."""
        return self.flatten([p.signed for p in self.parameters])

    @property
    def log_link(self) -> np.ndarray:
        """Which elements are coefficients of the log of a parameter."""
        return ~self.own_scale & ~self.signed

    @property
    def plain(self) -> Model:
        """The same family without covariates."""
        return Model(self.family, self.parts, self.censored)

    def flatten(self, values: Sequence[Numeric], lead: tuple[int, ...] = ()) -> np.ndarray:
        """One flat vector, after `lead` axes, from a value for each parameter."""
        flat = np.empty((*lead, self.size), np.result_type(*map(np.asarray, values)))
        for piece, value in zip(self.split(flat).values(), values, strict=True):
            piece[...] = value
        return flat

    def split(self, theta: Numeric) -> dict[str, Any]:
        """The inverse of `flatten`, by name."""
        return {
            p.name: theta[..., p.span].reshape(theta.shape[:-1] + p.shape) for p in self.parameters
        }

    def parse_fixed(self, fixed: Mapping[str, Any] | None, role: str = "fixed") -> np.ndarray:
        """The plain model's flat vector, with the fixed values and NaN where an element is free."""
        if fixed is not None and not isinstance(fixed, Mapping):
            raise ValueError(
                f"{role} must map parameter names to values, such as {{'concentration': 1.0}}; "
                f"got {fixed!r}"
            )
        self.require_names(fixed or {})
        return self.plain.flatten(
            [_fixed_value(p, (fixed or {}).get(p.name), role) for p in self.plain.parameters]
        )

    def require_names(self, names: Iterable[str]) -> None:
        """Raise unless each is a parameter of the family."""
        known = self.family.arg_constraints
        for name in names:
            if name not in known:
                raise ValueError(
                    f"{self.family.__name__} has no parameter {name!r}; it has "
                    f"{' and '.join(known)}"
                )

    def row_parameters(self, theta: Numeric, design: Numeric, fixed: Numeric) -> list[Any]:
        """Each parameter at `design`, of shape (all columns, rows), in NumPy or JAX."""
        xp = theta.__array_namespace__()
        values, held, start = self.split(theta), self.plain.split(fixed), 0
        for p in self.parameters:
            if p.columns:
                linear = design[start : start + p.columns].T @ values[p.name]
                # Below exp(-40) a parameter is zero to the likelihood, and soon to the arithmetic.
                value = linear if p.signed else xp.exp(xp.maximum(linear, -40))
                values[p.name] = xp.where(xp.isnan(held[p.name]), value, held[p.name])
                start += p.columns
        return list(values.values())

    def log_likelihoods(self, parameters: Sequence[Array], x: Array, limits: Array) -> Array:
        """The log-likelihood of each row of x, of shape (parts, rows).

        A zero stands for any amount below its part's limit h. To first order, the integral over
        (0, h) is h**a / a times the rest of the density at the mean there, h a / (a + 1).
        """
        law = self.family._of(*parameters)
        if not self.censored:
            return law._log_interior(x)
        x, a, h = align(x, law.concentration, limits)
        zero = x == 0
        share = a / (a + 1)
        left = 1 - sum_leading(jnp.where(zero, h * share, 0))
        powers = jnp.where(
            zero, a * jnp.log(h) - jnp.log(a), (a - 1) * jnp.log(jnp.where(zero, 1, x))
        )
        # The other parts shrink to make room, which scales their powers and their measure.
        room = (sum_leading(jnp.where(zero, 0, a)) - 1) * jnp.log(left)
        return law._trusted(
            sum_leading(powers) + room + law._log_kernel(jnp.where(zero, h * share, x * left))
        )


def _fixed_value(p: Parameter, given: Any, role: str) -> np.ndarray:
    try:
        value = np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(
            f"{role} {p.name} must be numbers, with None where free; got {given!r}"
        ) from None
    if value.shape not in ((), p.event):
        wanted = f"one number or a list of {p.event[0]}" if p.event else "one number"
        raise ValueError(f"{role} {p.name} must be {wanted}; got {given!r}")
    known = value[~np.isnan(value)]
    if not (np.isfinite(known).all() and (p.signed or np.all(p.domain(known)))):
        raise ValueError(f"{role} {p.name} {given!r} is outside the parameter's domain")
    return value
