"""Registers `numpyro.distributions.kl_divergence` among the families that allow it."""

from __future__ import annotations

from itertools import product
from typing import Any

import numpyro.distributions as dist
from jax import Array

from .cncdir import CNcDir
from .dirichlet import Dirichlet
from .kummer_beta import KummerBeta
from .separable import SeparableDistribution, kl_separable


def _kl(p: Any, q: Any) -> Array:
    p, q = (
        d if isinstance(d, SeparableDistribution) else Dirichlet._of(d.concentration)
        for d in (p, q)
    )
    return kl_separable(p, q)


for _pair in product((CNcDir, KummerBeta, Dirichlet, dist.Dirichlet), repeat=2):
    # NumPyro has the closed form for two Dirichlets.
    if not all(issubclass(family, dist.Dirichlet) for family in _pair):
        dist.kl_divergence.register(*_pair)(_kl)
