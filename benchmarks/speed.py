"""Special functions, densities and draws, with one set of parameters."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import special

import jax_cncdir as cd

from . import baselines
from .timing import HEADER, Call, Row, compiled, medians, row, versus

KEY, LONGLEAF = jax.random.key(0), cd.datasets.longleaf()


def special_functions() -> Iterator[Row]:
    from tensorflow_probability.substrates import jax as tfp

    b, rng = 1.7, np.random.default_rng(0)
    for name, (low, high) in {
        "small": (0.01, 30),
        "large": (1e3, 1e5),
        "mixed": (0.01, 1e5),
    }.items():
        z = np.exp(rng.uniform(np.log(low), np.log(high), 300_000))
        ours, compiling = compiled(cd.special.log_hyp0f1, b, z)
        peers = {
            "SciPy's `hyp0f1`": lambda z=z: np.log(special.hyp0f1(b, z)),
            "SciPy's `ive`": partial(
                baselines.log_hyp0f1_by_bessel, b, z, lambda v, x: np.log(special.ive(v, x))
            ),
            "TFP's `log_bessel_ive`": compiled(
                partial(baselines.log_hyp0f1_by_bessel, b, log_ive=tfp.math.log_bessel_ive, xp=jnp),
                z,
            )[0],
        }
        for peer in peers.values():
            np.testing.assert_allclose(peer(), ours(), atol=1e-6)
        own, *others = medians(ours, *peers.values(), repeats=7)
        work = f"`log_hyp0f1`, 300,000 {name} z ({low:g} to {high:g})"
        yield row(
            work,
            f"{list(peers)[np.argmin(others)]}, the fastest of three",
            own,
            min(others),
            compiling,
        )


def likelihood(
    family: Any, parameters: list[Any], x: Any, gradient: bool = True
) -> tuple[Call, float]:
    def f(parameters: list[jax.Array], x: jax.Array) -> jax.Array:
        return family(*parameters).log_prob(x).sum()

    return compiled(jax.value_and_grad(f) if gradient else f, parameters, x)


def likelihoods() -> Iterator[Row]:
    def case(family: Any, rate: float, parts: int = 3, gradient: bool = True) -> tuple[Call, float]:
        parameters = [np.ones(parts), np.full(parts, float(rate))]
        return likelihood(family, parameters, family(*parameters).sample(KEY, (100_000,)), gradient)

    x = np.random.default_rng(0).dirichlet([1.3] * 3, 100_000)
    floor = [
        likelihood(dist.Dirichlet, [np.full(3, 1.3)], x, gradient) for gradient in (False, True)
    ]
    cncdir, ncdir = case(cd.CNcDir, 45), case(cd.NcDir, 3.2)
    yield versus(
        "CNcDir log-likelihood, n = 100,000, lambda = 45",
        "NumPyro's Dirichlet",
        case(cd.CNcDir, 45, gradient=False),
        floor[0],
    )
    yield versus("the same with gradient", "NumPyro's Dirichlet", cncdir, floor[1])
    yield versus(
        "with gradient, lambda = 10,000", "NumPyro's Dirichlet", case(cd.CNcDir, 1e4), floor[1]
    )
    yield versus("NcDir with gradient, lambda = 3.2", "CNcDir, lambda = 45", ncdir, cncdir)
    for rate in (30, 100):
        work = f"NcDir with gradient, lambda = {rate}"
        yield versus(work, "CNcDir, lambda = 45", case(cd.NcDir, rate), cncdir)
    yield versus(
        "NcDir with gradient, lambda = 1,000",
        "CNcDir, lambda = 45",
        case(cd.NcDir, 1000),
        cncdir,
    )
    yield versus(
        "NcDir with gradient, K = 30",
        "K = 3, same total lambda",
        case(cd.NcDir, 0.32, 30),
        ncdir,
    )
    estimates = {cd.NcDir: [3.0478, 3.4644, 3.1084], cd.CNcDir: [42.7802, 48.7569, 44.1538]}
    ours, theirs = (
        likelihood(f, [np.ones(3), np.array(rates)], LONGLEAF) for f, rates in estimates.items()
    )
    yield versus("NcDir with gradient on longleaf", "CNcDir", ours, theirs)


def samplers() -> Iterator[Row]:
    def million(family: Any, *parameters: Any) -> tuple[Call, float]:
        return compiled(lambda key, *p: family(*p).sample(key, (10**6,)), KEY, *parameters)

    floor = million(dist.Dirichlet, np.full(3, 1.3))[0]
    for family, rate in ((cd.CNcDir, 45.0), (cd.NcDir, 3.2)):
        ours, compiling = million(family, np.ones(3), np.full(3, rate))
        own, other = medians(ours, floor, repeats=3)
        yield row(
            f"a million {family.__name__} draws",
            "NumPyro's Dirichlet",
            own,
            other,
            compiling,
        )


def speed() -> list[Row]:
    groups = (special_functions, likelihoods, samplers)
    return [HEADER, *(line for group in groups for line in group())]
