from functools import partial

import jax
import numpy as np
import pytest
from scipy import special, stats

from jax_cncdir.special import variates
from jax_cncdir.special.gamma import log_gamma

from ..reference import assert_mean, error

KEY, DRAWS = jax.random.key(0), 30_000


def assert_follows(draws, log_mass):
    """A chi-squared test against a mass function given up to a constant, in up to 40 cells."""
    k = np.arange(int(2 * draws.max()) + 200)
    cdf = np.cumsum(special.softmax(log_mass(k)))
    edges = np.unique(np.searchsorted(cdf, [1e-3, *np.linspace(0, 1, 38)[1:-1], 1 - 1e-3]))
    edges = edges[cdf[edges] < 1 - 2e-4]
    assert len(edges), "too nearly constant to test"
    seen = np.bincount(np.searchsorted(edges, draws), minlength=len(edges) + 1)
    assert stats.chisquare(seen, len(draws) * np.diff([0, *cdf[edges], 1])).pvalue > 1e-4


def columns(sampler, parameters):
    parameters = np.array(parameters, float)
    draws = jax.jit(partial(sampler, shape=(DRAWS, len(parameters))))(KEY, *parameters.T)
    return zip(np.asarray(draws).T, parameters, strict=True)


def test_log_gamma_and_its_derivatives():
    x = np.geomspace(1e-8, 1e8, 50)
    jet = jax.jit(
        jax.vmap(lambda x: (log_gamma(x), jax.grad(log_gamma)(x), jax.grad(jax.grad(log_gamma))(x)))
    )(x)
    assert error(jet, [special.gammaln(x), special.digamma(x), special.polygamma(1, x)]) < 1e-14


def test_poisson():
    for draws, (mean,) in columns(variates.poisson, [[0.01], [1], [2.5], [40], [5e3]]):
        assert_follows(draws, stats.poisson(mean).logpmf)


def test_hyp0f1_index():
    for draws, (b, z) in columns(
        variates.hyp0f1_index, [(1e-3, 1e-3), (0.02, 3), (3, 3), (3, 34), (900, 2e4), (1, 2.5e5)]
    ):
        assert_follows(
            draws,
            lambda k, b=b, z=z: k * np.log(z) - special.gammaln(b + k) - special.gammaln(k + 1),
        )


@pytest.mark.slow
def test_hyp1f1_index_with_one_mode_and_with_two():
    cases = [
        (2, 5, 0.3),
        (500, 501, 3e3),
        (1, 900, 900),
        (0.02, 0.04, 4),
        (0.02, 500, 560),
        (1e-9, 500, 660),
        (0.5, 2e3, 900),
        (0.9, 1, 3e3),
    ]
    for draws, (a, b, z) in columns(variates.hyp1f1_index, cases):
        assert_follows(
            draws,
            lambda k, a=a, b=b, z=z: (
                k * np.log(z)
                + special.gammaln(a + k)
                - special.gammaln(b + k)
                - special.gammaln(k + 1)
            ),
        )


def test_multinomial_with_empty_parts():
    weights = np.array([0, 3, 0.01, 40, 2, 0, 0])
    for n in (1, 9, 4000):
        counts = np.asarray(
            jax.jit(variates.multinomial)(KEY, np.full(DRAWS, float(n)), weights[:, None])
        )
        assert np.all(counts.sum(0) == n)
        assert not counts[weights == 0].any()
        for i in (1, 3, 4):
            assert_follows(counts[i], stats.binom(n, weights[i] / weights.sum()).logpmf)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_gamma_draws_and_their_derivatives(dtype):
    a = np.broadcast_to(np.array([1e-3, 0.3, 1, 25, 1e5], dtype), (DRAWS, 5))
    logs, slopes = jax.jit(
        lambda a: jax.jvp(partial(variates.log_gamma_variate, KEY), (a,), (1 + 0 * a,))
    )(a)
    for column, shape in zip(np.asarray(logs, float).T, a[0].astype(float), strict=True):
        assert stats.kstest(column, stats.loggamma(shape).cdf).pvalue > 1e-4
    assert_mean(slopes[:, :4], special.polygamma(1, a[0, :4].astype(float)))
    assert np.mean(slopes[:, 4]) == pytest.approx(1e-5, rel=1e-3)
