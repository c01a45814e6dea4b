"""Fits, regressions and chains."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS

import jax_cncdir as cd
from jax_cncdir.bayes.diagnostics import r_hat_and_ess

from . import baselines
from .regressions import regression_speed
from .timing import HEADER, Row, compiled, medians, row, seconds

KEY, LONGLEAF = jax.random.key(0), cd.datasets.longleaf()


def plain_fits() -> Iterator[Row]:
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


def fits() -> list[Row]:
    return [HEADER, *plain_fits(), *regression_speed(), *chains()]
