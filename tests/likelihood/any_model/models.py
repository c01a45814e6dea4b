"""Models that several tests share, and with them their compiled programs."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.distributions import constraints

import jax_cncdir as cd

ROWS = 40
_rng = np.random.default_rng(0)
X = _rng.normal(size=ROWS)
Y = 1 + 2 * X + _rng.normal(size=ROWS)


def positive(name, value=1.0):
    return numpyro.param(name, value, constraint=constraints.positive)


def line(x, y, *, sigma=1.0):
    a, b = numpyro.param("a", 0.0), numpyro.param("b", 0.0)
    mean = numpyro.deterministic("mean", a + b * x)
    with numpyro.plate("rows", len(y)):
        numpyro.sample("y", dist.Normal(mean, positive("sigma", sigma)), obs=y)


def weighted_line(x, y, mask, weights):
    with handlers.mask(mask=mask), handlers.scale(scale=weights):
        line(x, y)


def one_family(x, family):
    others = []
    if family is cd.KummerBeta:
        others = [numpyro.param("tilt", 0.0)]
    elif family is not cd.Dirichlet:
        others = [numpyro.param("noncentrality", jnp.ones(3), constraint=constraints.nonnegative)]
    numpyro.sample("x", family(positive("concentration", jnp.ones(3)), *others), obs=x)
