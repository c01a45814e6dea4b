import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro import handlers, param, plate, sample
from numpyro.contrib.control_flow import scan
from numpyro.distributions import constraints

import jax_cncdir as cd
from jax_cncdir.likelihood.any_model.sites import survey

from .models import ROWS, X, Y, line, positive, weighted_line


def observe(name="y", y=Y, **options):
    sample(name, dist.Normal(param("a", 0.0)), obs=y, **options)


def subsampled():
    with plate("rows", ROWS, subsample_size=10):
        observe(y=numpyro.subsample(Y, 0))


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (lambda: (sample("z", dist.Normal()), observe()), "'z' is latent"),
        (lambda: observe(obs_mask=Y > 0), "handlers.mask"),
        (subsampled, "'rows' is subsampled"),
        (lambda: sample("y", dist.Normal(), obs=Y), "nothing to estimate"),
        (lambda: param("a", 0.0), "no likelihood"),
        (lambda: param("a"), "'a' needs an initial value"),
        (lambda: param("a", {"w": 1.0}), "'a' must start at an array"),
        (lambda: (positive("s", -1.0), observe()), "'s' starts outside"),
        (lambda: param("w", 1.0, constraint=constraints.simplex), "'w' has shape"),
        (lambda: param("k", 1, constraint=constraints.positive_integer), "'k' has the constraint"),
        (lambda: scan(lambda c, y: (c, observe(y=y)), 0, Y), "'a' is inside scan"),
        (lambda: weighted_line(X, Y, Y > 0, Y * np.nan), "scale of site 'y'"),
        ("line", "must be a function"),
    ],
)
def test_what_is_no_likelihood_is_refused_by_name(model, words):
    with pytest.raises(ValueError, match=words):
        cd.fit_model(model)


def test_bad_calls_are_refused():
    with pytest.raises(ValueError, match="num_starts"):
        cd.fit_model(line, X, Y, num_starts=0)
    with pytest.raises(ValueError, match="under jit"):
        jax.jit(lambda y: cd.fit_model(line, X, y))(Y)
    with pytest.raises(TypeError, match="missing 1 required"):
        cd.fit_model(line, X)


def two_sites_a_row():
    with plate("rows", ROWS):
        observe("x", X)
        with handlers.mask(mask=Y > 0):
            observe()


def penalised():
    observe()
    numpyro.factor("penalty", -(param("b", np.ones(3)) ** 2))


def censored():
    observe(y=Y[:30])
    with plate("censored", 10):
        numpyro.factor("survival", param("a", 0.0) * Y[30:])


def masked_vectors():
    law = dist.Normal(param("a", np.zeros(4))).mask(np.arange(4) > 0).to_event(1)
    with handlers.scale(scale=0.5), plate("rows", 10), handlers.mask(mask=np.arange(10) < 7):
        sample("y", law, obs=Y.reshape(10, 4))


@pytest.mark.parametrize(
    ("model", "n"),
    [
        (two_sites_a_row, ROWS),
        (lambda: (observe("x", X), observe()), 2 * ROWS),
        (penalised, ROWS),
        (censored, ROWS),
        (masked_vectors, 3.5),
        (lambda: sample("y", dist.Normal(param("a", 0.0) + X).to_event(1), obs=Y), ROWS),
        (lambda: numpyro.factor("rows", param("a", 0.0) * Y), ROWS),
        (lambda: numpyro.factor("total", param("a", 0.0) * Y.sum()), np.nan),
    ],
)
def test_observations_are_counted_once_each(model, n):
    assert_allclose(survey(model, jax.random.key(0)).n, n)


def test_residuals_are_not_taken_for_the_data():
    def residuals():
        sample("residual", dist.Normal(), obs=Y - param("a", 1.0))

    assert survey(residuals, jax.random.key(0)).sums is None
