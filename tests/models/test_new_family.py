"""The steps of docs/extending.md, followed for a family that the package does not have."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln
from numpyro.distributions import constraints
from scipy import stats

import jax_cncdir as cd
from jax_cncdir.distributions import SimplexDistribution, supports

from .. import scipy_models


class Damped(SimplexDistribution):
    """A Dirichlet times (1 - x_1)**damping."""

    arg_constraints = {
        "concentration": supports.positive_vector,
        "damping": constraints.nonnegative,
    }

    def __init__(self, concentration, damping, *, validate_args=None):
        super().__init__(concentration, damping, validate_args=validate_args)

    def _log_kernel(self, x):
        first, rest = self.concentration[..., 0], self.concentration[..., 1:]
        constant = gammaln(rest.sum(-1)) - gammaln(rest).sum(-1)
        others = rest.sum(-1) + self.damping
        constant += gammaln(first + others) - gammaln(first) - gammaln(others)
        return self.damping * jnp.log1p(-x[0]) + constant


@pytest.mark.slow
def test_a_kernel_alone_gives_densities_fits_regression_and_posteriors():
    rng = np.random.default_rng(0)
    first, share = rng.beta(2, 9, 300), rng.beta(1.5, 2.5, 300)
    x = np.column_stack([first, (1 - first) * share, (1 - first) * (1 - share)])

    def true(p):
        sticks = stats.beta.logpdf(first, p[0], p[1:].sum()) + stats.beta.logpdf(share, *p[1:3])
        return (sticks - np.log1p(-first)).sum()

    best, at = scipy_models.maximum(true, [2, 1.5, 2.5, 5])
    result = cd.fit(Damped, x)
    assert result.converged
    assert result.log_likelihood == pytest.approx(best, abs=1e-8)
    assert result.params["damping"] == pytest.approx(at[3], rel=1e-4)
    assert result.distribution.log_prob(x).sum() == pytest.approx(best, abs=1e-8)
    table = dict(zip("abc", x.T, strict=True)) | {"u": rng.normal(size=300)}
    regression = cd.regress(Damped, table, list("abc"), damping="u")
    assert regression.converged
    assert 0 <= regression.log_likelihood - best < 4
    post = cd.sample_posterior(Damped, x, key=0, num_chains=2, progress=False)
    assert post.converged
    gap = post.samples["concentration"].mean(0) - result.params["concentration"]
    assert np.all(np.abs(gap) < 0.5 * result.std_errors["concentration"])


def test_a_subclass_with_other_parameters_is_not_fitted_as_its_parent():
    class ByMean(cd.CNcDir):
        arg_constraints = {"mean_shares": supports.simplex, "rates": supports.positive_vector}

    with pytest.raises(ValueError, match="fit_model"):
        cd.fit(ByMean, cd.datasets.skye())
