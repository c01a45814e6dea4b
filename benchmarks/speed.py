"""Each piece of work beside its baseline."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS
from scipy import special

import jax_cncdir as cd
from jax_cncdir.bayes.diagnostics import r_hat_and_ess

from . import baselines
from .timing import HEADER, Call, Row, compiled, medians, row, seconds, versus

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


def fits() -> Iterator[Row]:
    cases = [
        (cd.CNcDir, "SciPy's L-BFGS-B on `hyp0f1`", baselines.cncdir, 40),
        (cd.NcDir, "the same on the paper's nested `hyp1f1` series", baselines.ncdir, 3),
        (
            cd.NcDir,
            "that series with each distinct `hyp1f1` computed once",
            partial(baselines.ncdir, share=True),
            3,
        ),
    ]
    for family, against, f, rate in cases:
        ours, theirs = partial(cd.fit, family, LONGLEAF), partial(baselines.fit, f, LONGLEAF, rate)
        jax.clear_caches()
        first = seconds(ours)
        np.testing.assert_allclose(theirs(), ours().log_likelihood, atol=1e-3)
        own, other = medians(ours, theirs, repeats=21 if family is cd.CNcDir else 7)
        yield row(
            f"`fit` of {family.__name__} on longleaf, with standard errors",
            against,
            own,
            other,
            first - own,
        )

    datasets = np.asarray(cd.CNcDir([1, 1, 1], [43, 49, 44]).sample(KEY, (1000, 100)))
    many = partial(cd.fit_many, cd.CNcDir, datasets, progress=False)

    def loop() -> list[float]:
        return [baselines.fit(baselines.cncdir, x, 40) for x in datasets[:25]]

    gap = many().log_likelihood[:25] - loop()
    assert gap.min() > -1e-6 and np.median(gap) < 1e-3, gap
    own, other = medians(many, loop, repeats=5)
    yield row(
        "`fit_many`, 1,000 CNcDir data sets of 100 rows",
        "that SciPy fit in a loop (25 timed)",
        own,
        40 * other,
    )


def processes() -> Iterator[Row]:
    times = []
    for _ in range(5):
        with tempfile.TemporaryDirectory() as folder:
            environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
            # JAX's cache alone starts empty; matplotlib keeps its list of fonts.
            run = partial(subprocess.run, check=True, capture_output=True, cwd=folder)
            analysis = partial(
                run,
                [sys.executable, "-m", "jax_cncdir", "run", "longleaf"],
                env=environment | {"JAX_COMPILATION_CACHE_DIR": folder},
            )
            nuts = partial(run, [sys.executable, "-c", baselines.COLD_NUTS], env=environment)
            times.append([seconds(call) for call in (analysis, nuts, analysis)])
    cold, baseline, warm = np.median(times, axis=0)
    against = "a cold NumPyro NUTS run (500 + 500) on its Dirichlet"
    yield row("`cncdir run longleaf` with its report, cold", against, cold, baseline)
    yield row("the same, second run", against, warm, baseline)


def chains() -> Iterator[Row]:
    def model() -> None:
        alpha = numpyro.sample("alpha", dist.LogNormal(1, 2).expand([3]).to_event(1))
        numpyro.sample("x", dist.Dirichlet(alpha), obs=LONGLEAF)

    def dirichlet(key: jax.Array) -> jax.Array:
        mcmc = MCMC(NUTS(model), num_warmup=1000, num_samples=4000, progress_bar=False)
        mcmc.run(key)
        return mcmc.get_samples()["alpha"]

    def ours() -> np.ndarray:
        post = cd.sample_posterior(
            cd.CNcDir,
            LONGLEAF,
            key=KEY,
            fixed={"concentration": 1},
            num_samples=4000,
            num_chains=1,
            progress=False,
        )
        return post.samples["noncentrality"]

    theirs = compiled(dirichlet, KEY)[0]
    first, times = seconds(ours), medians(ours, theirs, repeats=7)
    own, other = (
        1000 * t / r_hat_and_ess(np.asarray(call())[None])[1].min()
        for t, call in zip(times, (ours, theirs), strict=True)
    )
    work = "1,000 effective NUTS draws, CNcDir with unit shapes on longleaf, one chain with warm-up"
    yield row(work, "NumPyro's Dirichlet", own, other, first - times[0])


def speed() -> list[Row]:
    groups = (special_functions, likelihoods, samplers, fits, processes, chains)
    return [HEADER, *(line for group in groups for line in group())]
