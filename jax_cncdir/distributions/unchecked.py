"""What fits, samplers and figures use of a law, without the checks of its public methods.

Points have their parts on the first axis, unless a function says otherwise.
"""

from __future__ import annotations

from jax import Array

from ..special.arrays import Fold, Numeric
from .simplex import SimplexDistribution


def law_of(family: type[SimplexDistribution], *parameters: Numeric) -> SimplexDistribution:
    """The law with these parameters, in the order of its `arg_constraints`."""
    return family._of(*parameters)


def takes_its_arguments(family: type[SimplexDistribution]) -> bool:
    """Whether `law_of` takes its `arg_constraints`, and not those of a law that it extends."""
    return list(family.arg_constraints) == list(family._domains)


def parameters_of(law: SimplexDistribution) -> list[Array]:
    """The inverse of `law_of`."""
    return law._parameters


def log_interior(law: SimplexDistribution, x: Array) -> Array:
    """The log density where no part is zero."""
    return law._log_interior(x)


def log_kernel(law: SimplexDistribution, x: Array) -> Array:
    """The log density less sum (concentration - 1) log x."""
    return law._log_kernel(x)


def sums_its_kernel(family: type[SimplexDistribution]) -> bool:
    """Whether the family has `summed_log_kernel`. One that is inherited fits no new kernel."""
    owner = next(base for base in family.__mro__ if "_log_kernel" in vars(base))
    return vars(owner).get("_summed_log_kernel") is not None


def summed_log_kernel(law: SimplexDistribution, fold: Fold, weight: Array) -> Array:
    """The weighted sum of `log_kernel` over the rows of `fold`, whose weights sum to `weight`."""
    assert law._summed_log_kernel is not None
    return law._summed_log_kernel(fold, weight)


def magnitude(law: SimplexDistribution) -> Array:
    """The size of the terms that cancel in the log density."""
    return law._magnitude()


def trusted(law: SimplexDistribution, log_density: Array) -> Array:
    """A log density, or NaN where cancellation has left it no digits."""
    return law._trusted(log_density)


def marginal_cdfs(law: SimplexDistribution, x: Array) -> Array:
    """Each part's distribution function, with the parts on the last axis."""
    return law._by_part(lambda marginal, values: marginal.cdf(values), x)


def marginal_log_densities(law: SimplexDistribution, x: Array) -> Array:
    """Each part's log density, with the parts on the last axis."""
    return law._by_part(lambda marginal, values: marginal._log_prob(values), x)
