"""Fits with absent parts, against the zero-one-inflated beta in SciPy."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jax_cncdir as cd

from .. import scipy_models

rng = np.random.default_rng(0)
GROUP = np.arange(200) % 2
KIND = np.array([rng.choice(3, p=[0.1 + 0.2 * g, 0.15, 0.75 - 0.2 * g]) for g in GROUP])
Y = np.where(KIND < 2, KIND, rng.beta(2 + GROUP, 3))
X = np.c_[Y, 1 - Y]
TABLE = pd.DataFrame(X, columns=["y", "rest"]).assign(group=np.array(["a", "b"])[GROUP])


def inflated_beta(y):
    """The maximum, the shapes, and the frequencies of 0, 1 and the rest."""
    inner, counts = y[(y > 0) & (y < 1)], np.array([np.sum(y == 0), np.sum(y == 1), 0])
    counts[2], shapes = len(inner), stats.beta.fit(inner, floc=0, fscale=1)[:2]
    best = counts @ np.log(counts / len(y)) + stats.beta.logpdf(inner, *shapes).sum()
    return best, np.array(shapes), counts / len(y)


def test_two_parts_are_the_zero_one_inflated_beta():
    result = cd.fit(cd.Dirichlet, X, zeros="absent")
    best, shapes, (zero, one, inner) = inflated_beta(Y)
    assert result.log_likelihood == pytest.approx(best, abs=1e-7)
    assert result.distribution.log_prob(X).sum() == pytest.approx(best)
    np.testing.assert_allclose(result.params["absence"], [zero / (1 - one), one / (1 - zero)])
    levels = special.ndtr(cd.quantile_residuals(result))[KIND == 2, 0]
    expected = (zero + inner * stats.beta.cdf(Y[KIND == 2], *shapes)) / (1 - one)
    np.testing.assert_allclose(levels, expected, atol=1e-6)
    never = cd.fit(cd.Dirichlet, X[Y < 1], zeros="absent")
    assert never.converged
    assert never.params["absence"][1] == 0
    assert never.at_boundary["absence"].tolist() == [False, True]
    # With no zero in n rows, the profile ends near 1 - exp(-z**2 / 2 n).
    upper = never.confint(method="profile")["absence"][1, 1]
    assert upper == pytest.approx(1 - np.exp(-1.920729 / np.sum(KIND == 2)), rel=0.01)


def test_means_and_effects_include_the_absences():
    formulas = dict.fromkeys(("mean", "precision", "absence"), "group")
    result = cd.regress(cd.Dirichlet, TABLE, ["y", "rest"], zeros="absent", **formulas)
    each = [inflated_beta(Y[g::2]) for g in (0, 1)]
    assert result.log_likelihood == pytest.approx(each[0][0] + each[1][0], abs=1e-7)
    means = [one + inner * shapes[0] / shapes.sum() for _, shapes, (_, one, inner) in each]
    new = {"group": ["a", "b"]}
    np.testing.assert_allclose(result.means(new)["estimate"][::2], means, atol=1e-6)
    np.testing.assert_allclose(result.predict(new).mean[:, 0], means, atol=1e-6)
    assert result.effects()["estimate"][0] == pytest.approx(means[1] - means[0], abs=1e-6)
    never = cd.regress(cd.Dirichlet, TABLE[Y < 1], ["y", "rest"], zeros="absent", **formulas)
    assert never.converged
    assert never.at_boundary["absence"].tolist() == [[False, True]] * 2
    assert np.isfinite(never.effects()["std_error"]).all()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"absence": "group", "detection_limit": 0.001}, "needs zeros='absent'"),
        ({"zeros": "missing"}, "'censored' or 'absent'"),
        ({"zeros": "absent", "detection_limit": 0.001}, "not for absent parts"),
    ],
)
def test_options_that_contradict_each_other(options, cause):
    with pytest.raises(ValueError, match=cause):
        cd.regress(cd.Dirichlet, TABLE, ["y", "rest"], **options)


@pytest.mark.slow
def test_cncdir_fitted_and_sampled():
    x = np.r_[scipy_models.draw(rng, [1, 1, 1], [30, 20, 40], 150), np.zeros((50, 3))]
    x[150:, :2] = scipy_models.draw(rng, [1, 1], [30, 20], 50)

    def f(p):
        whole = scipy_models.log_density(np.ones(3), np.exp(p), x[:150]).sum()
        return whole + scipy_models.log_density(np.ones(2), np.exp(p[:2]), x[150:, :2]).sum()

    result = cd.fit(cd.CNcDir, x, zeros="absent", fixed={"concentration": 1})
    best = scipy_models.maximum(f, np.full(3, 3.0))[0] + 50 * np.log(0.25) + 150 * np.log(0.75)
    assert result.log_likelihood == pytest.approx(best, abs=1e-6)
    post = cd.sample_posterior(cd.CNcDir, x, key=0, zeros="absent", num_chains=2, progress=False)
    # The uniform prior makes each probability's posterior a beta.
    np.testing.assert_allclose(post.samples["absence"].mean(0), np.r_[1, 1, 51] / 202, atol=0.003)
    assert np.mean(post.predictive(0, 200)[..., 2] == 0) == pytest.approx(0.25, abs=0.015)
