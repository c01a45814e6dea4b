import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special, stats

import jax_cncdir as cd
from jax_cncdir.assess.yardstick import NAME, fit_yardstick
from jax_cncdir.data.observations import observe
from jax_cncdir.models.families import as_family
from jax_cncdir.models.formulas import table_problem
from jax_cncdir.models.problem import Problem

PARTS = ["A", "F", "M"]
SKYE = pd.DataFrame(cd.datasets.skye(), columns=PARTS).assign(
    u=np.random.default_rng(0).normal(size=23), v=lambda t: np.log(t.A / t.M).round()
)


def plain(x, weights=None):
    return Problem.of(as_family("Dirichlet"), observe(x, weights, 0.001), None)


def regression(family="Dirichlet", fixed=None, **formulas):
    options = {"base": None, "remainder": False, "weights": None, "detection_limit": None}
    return table_problem(as_family(family), SKYE, PARTS, formulas, fixed=fixed, **options)


def by_scipy(*columns):
    x, design = SKYE[PARTS].to_numpy(), np.column_stack([np.ones(23), SKYE[list(columns)]])
    z = np.log(x[:, 1:] / x[:, :1])
    residuals = z - design @ np.linalg.lstsq(design, z)[0]
    normal = stats.multivariate_normal(cov=residuals.T @ residuals / 23)
    return normal.logpdf(residuals).sum() - np.log(x).sum()


def test_it_joins_the_ranking():
    fits = {"Dirichlet": cd.fit(cd.Dirichlet, cd.datasets.skye())}
    table = cd.compare(fits, yardstick=True)
    assert list(table.index) == [NAME, "Dirichlet"]
    row = table.loc[NAME]
    assert row.log_likelihood == pytest.approx(by_scipy(), rel=1e-12)
    assert (row.parameters, row.delta_aic, row.converged) == (5, 0, True)
    assert row.bic == pytest.approx(5 * np.log(23) - 2 * by_scipy())
    assert table.delta_aic["Dirichlet"] == pytest.approx(fits["Dirichlet"].aic - row.aic)
    assert "note" not in cd.compare(fits)
    with pytest.raises(ValueError, match="the yardstick's name"):
        cd.compare({NAME: fits["Dirichlet"]}, yardstick=True)


def test_its_density_is_on_the_measure_of_the_beta():
    share = np.array([0.1, 0.35, 0.4, 0.8])
    normal = stats.norm(*stats.norm.fit(special.logit(share)))
    density = np.vectorize(lambda p: normal.pdf(special.logit(p)) / (p * (1 - p)))
    assert integrate.quad(density, 0, 1)[0] == pytest.approx(1)
    found = fit_yardstick([plain(np.column_stack([share, 1 - share]))])
    assert found.log_likelihood == pytest.approx(np.log(density(share)).sum())


@pytest.mark.parametrize(
    ("model", "columns"),
    [
        ({"mean": "v", "precision": "u"}, "v"),
        ({"precision": "u"}, ""),
        ({"mean": {"F": "u", "M": "v"}}, "uv"),
        ({"concentration": {"A": "u", "F": "I(2 * u)"}}, "u"),
        ({"family": "CNcDir", "concentration": "u", "noncentrality": "v"}, "uv"),
        ({"family": "CNcDir", "noncentrality": "v", "fixed": {"noncentrality": 0}}, ""),
    ],
)
def test_it_takes_the_terms_that_move_the_mean(model, columns):
    found = fit_yardstick([regression(**model)])
    assert found.log_likelihood == pytest.approx(by_scipy(*columns), rel=1e-10)
    assert found.parameters == 5 + 2 * len(columns)


def test_of_different_terms_the_best_stand():
    found = fit_yardstick([regression(mean="u"), regression(mean="v"), regression(mean="1")])
    assert found.terms == ("Intercept", "v")


@settings(max_examples=20, deadline=None)
@given(st.integers(0, 1000), st.permutations(range(4)))
def test_weights_are_copies_and_the_order_of_parts_is_immaterial(seed, order):
    rng = np.random.default_rng(seed)
    x, weights = rng.dirichlet([2, 3, 1, 4], 12), rng.integers(1, 4, 12)
    weighted = fit_yardstick([plain(x, weights)])
    copied = fit_yardstick([plain(np.repeat(x[:, order], weights, axis=0))])
    assert (weighted.aic, weighted.bic) == pytest.approx((copied.aic, copied.bic))


def test_the_corrected_aic_is_unbiased():
    """It estimates -2 times the log-likelihood that the estimates give to new data."""
    rng, misses = np.random.default_rng(0), []
    for z in rng.normal(size=(400, 12, 3)):
        x = special.softmax(np.column_stack([z, np.zeros(12)]), axis=1)
        mean, cov = z.mean(0), np.cov(z.T, bias=True)
        square = np.trace(np.linalg.solve(cov, np.eye(3) + np.outer(mean, mean)))
        expected = 12 * (np.linalg.slogdet(2 * np.pi * cov)[1] + square) + 2 * np.log(x).sum()
        misses.append(fit_yardstick([plain(x)]).corrected_aic - expected)
    assert abs(np.mean(misses)) < 3 * stats.sem(misses) < 6


def test_it_says_why_it_cannot_be_fitted():
    x = cd.datasets.skye()
    assert "need at least 3, and there are 2" in fit_yardstick([plain(x[:2])]).reason
    tied = np.column_stack([x[:, 0], 0.3 * (1 - x[:, 0]), 0.7 * (1 - x[:, 0])])
    assert "singular" in fit_yardstick([plain(tied)]).reason
    x[0] = 0.5, 0.5, 0
    fit = cd.fit(cd.Dirichlet, x, detection_limit=0.005)
    with pytest.warns(cd.DataNotice, match="zeros in 1 of the rows"):
        table = cd.compare({"Dirichlet": fit}, yardstick=True)
    assert list(table.index) == ["Dirichlet", NAME]
    assert np.isnan(table.aic[NAME])
    assert "zeros" in table.note[NAME]
    assert table.delta_aic["Dirichlet"] == 0
