"""The marginal law of the Dirichlet."""

from __future__ import annotations

import numpyro.distributions as dist
from numpyro.distributions import constraints

from ..special.arrays import Numeric
from .dirichlet import Dirichlet
from .simplex import first_part
from .univariate import PartDistribution, vector


class Beta(PartDistribution, dist.Beta):
    """NumPyro's Beta, with exact boundary values and a differentiable `cdf` and `icdf`."""

    arg_constraints = {
        "concentration1": constraints.positive,
        "concentration0": constraints.positive,
    }
    reparametrized_params = list(arg_constraints)

    def __init__(
        self, concentration1: Numeric, concentration0: Numeric, *, validate_args: bool | None = None
    ) -> None:
        super().__init__(concentration1, concentration0, validate_args=validate_args)

    @property
    def _joint(self) -> Dirichlet:
        return Dirichlet._of(vector(self.concentration1, self.concentration0))


@first_part.register
def _(joint: Dirichlet) -> Beta:
    return Beta(joint.concentration[..., 0], joint.concentration[..., 1])
