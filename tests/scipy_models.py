"""CNcDir in NumPy and SciPy alone."""

import numpy as np
from scipy import optimize, special


def log_density(alpha, rates, x):
    alpha, rates = np.asarray(alpha, float), np.asarray(rates, float)
    parts = (
        (alpha - 1) * np.log(x)
        - special.gammaln(alpha)
        + np.log(special.hyp0f1(alpha, rates * x / 4))
    )
    total = alpha.sum(-1)
    return parts.sum(-1) + special.gammaln(total) - np.log(special.hyp0f1(total, rates.sum(-1) / 4))


def draw(rng, alpha, rates, rows):
    """By the mixture representation, with parameters that may differ by row."""
    alpha, rates = (
        np.broadcast_to(np.asarray(p, float), (rows, np.shape(p)[-1])) for p in (alpha, rates)
    )
    n = np.arange(60)
    logs = (
        n * np.log(rates.sum(1, keepdims=True) / 4)
        - special.gammaln(n + 1)
        - special.gammaln(alpha.sum(1, keepdims=True) + n)
    )
    total = (special.softmax(logs, axis=1).cumsum(1) < rng.random((rows, 1))).sum(1)
    y = rng.gamma(alpha + rng.multinomial(total, rates / rates.sum(1, keepdims=True)))
    return y / y.sum(1, keepdims=True)


def maximum(f, start):
    """The highest value of f near `start`, and where it is."""
    found = optimize.minimize(
        lambda p: -f(p), start, method="BFGS", jac="3-point", options={"gtol": 1e-7}
    )
    return -found.fun, found.x
