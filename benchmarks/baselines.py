"""What a user would write without this package."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize, special

# A process that runs NumPyro's NUTS on its own Dirichlet, for 346 rows.
COLD_NUTS = """
import jax, numpy as np, numpyro, numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS
numpyro.enable_x64()
x = np.random.default_rng(0).dirichlet([1.3, 1.3, 1.3], 346)
def model():
    alpha = numpyro.sample("alpha", dist.LogNormal(1, 2).expand([3]).to_event(1))
    numpyro.sample("x", dist.Dirichlet(alpha), obs=x)
mcmc = MCMC(NUTS(model), num_warmup=500, num_samples=500, progress_bar=False)
mcmc.run(jax.random.key(0))
print(np.asarray(mcmc.get_samples()["alpha"]).mean(0))
"""


def log_hyp0f1_by_bessel(b: float, z: Any, log_ive: Callable[..., Any], xp: Any = np) -> Any:
    """From the log of the exponentially scaled Bessel function."""
    x = 2 * xp.sqrt(z)
    return log_ive(b - 1, x) + x - (b - 1) * xp.log(x / 2) + special.gammaln(b)


def _dirichlet(alpha: np.ndarray, x: np.ndarray) -> float:
    constant = special.gammaln(alpha.sum()) - special.gammaln(alpha).sum()
    return len(x) * constant + np.log(x).sum(0) @ (alpha - 1)


def cncdir(alpha: np.ndarray, rates: np.ndarray, x: np.ndarray) -> float:
    """CNcDir's log-likelihood."""
    normaliser = np.log(special.hyp0f1(alpha.sum(), rates.sum() / 4))
    return (
        _dirichlet(alpha, x)
        + np.log(special.hyp0f1(alpha, rates * x / 4)).sum()
        - len(x) * normaliser
    )


def ncdir(alpha: np.ndarray, rates: np.ndarray, x: np.ndarray, share: bool = False) -> float:
    """NcDir's log-likelihood by the paper's double sum of 1F1, taken by total index j1 + j2.

    The 1F1 depends on the total alone. With `share` it is computed once for each total, which the
    paper does not do.
    """
    z, total, psi = (rates * x / 2).T, alpha.sum(), np.zeros(len(x))
    first, second = [np.ones(len(x))], [np.ones(len(x))]
    for m in range(400):
        weights = special.poch(total, m) * np.array(first) * np.array(second[::-1])
        a = total + m if share else np.full((m + 1, 1), total + m)
        term = (weights * special.hyp1f1(a, alpha[2], z[2])).sum(0)
        psi += term
        if np.all(term <= 1e-12 * psi):
            break
        first.append(first[-1] * z[0] / ((alpha[0] + m) * (m + 1)))
        second.append(second[-1] * z[1] / ((alpha[1] + m) * (m + 1)))
    return _dirichlet(alpha, x) + np.log(psi).sum() - len(x) * rates.sum() / 2


def fit(log_likelihood: Callable[..., float], x: np.ndarray, rate: float) -> float:
    """The maximum by L-BFGS-B with finite differences, from one good start, without errors."""

    def loss(logs: np.ndarray) -> float:
        return -log_likelihood(np.exp(logs[:3]), np.exp(logs[3:]), x)

    bounds = [(-12, 4)] * 3 + [(-12, np.log(20 * rate))] * 3
    return -optimize.minimize(
        loss, np.log([1, 1, 1, rate, rate, rate]), method="L-BFGS-B", bounds=bounds
    ).fun
