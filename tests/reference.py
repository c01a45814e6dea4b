"""Independent values, from mpmath and SciPy, and ways to compare with them."""

import itertools
import subprocess
import sys
from pathlib import Path

import mpmath as mp
import numpy as np
from scipy import integrate, stats

mp.mp.dps = 40


def error(got, true):
    """|got - true| / max(1, |true|), at its worst; NaN if either is."""
    true = np.asarray(true, float)
    return np.max(np.abs(np.asarray(got, float) - true) / np.maximum(1, np.abs(true)))


def _log_series(upper, b, z):
    """A long series of positive terms, summed outward from its largest in 256-bit integers."""
    one = 2**256
    tops, bottom, size = [int(a * one) for a in upper], int(b * one), int(z * one)

    def ratio(k):
        return size * (tops[0] + k * one if upper else one), (bottom + k * one) * (k + 1) * one

    linear, constant = (
        (float(z - b - 1), float(upper[0] * z - b)) if upper else (float(-b - 1), float(z - b))
    )
    peak = int(max(linear / 2 + max(linear**2 / 4 + constant, 0) ** 0.5, 0))
    total = one
    for step in (1, -1):
        term, k = one, peak
        while term > 2**40 and k + step >= 0:
            above, below = ratio(k) if step == 1 else ratio(k - 1)[::-1]
            term, k = term * above // below, k + step
            total += term
    log_rising = (
        sum(mp.loggamma(a + peak) - mp.loggamma(a) for a in upper)
        - mp.loggamma(b + peak)
        + mp.loggamma(b)
    )
    return log_rising + peak * mp.log(z) - mp.loggamma(peak + 1) + mp.log(mp.mpf(total) / one)


def log_hyp0f1(b, z):
    return mp.log(mp.hyp0f1(b, z)) if z < 1e4 else _log_series([], mp.mpf(b), mp.mpf(z))


def log_hyp1f1(a, b, z):
    a, b, z = mp.mpf(a), mp.mpf(b), mp.mpf(z)
    if z < 0:
        return z + log_hyp1f1(b - a, b, -z)
    if a == 0 or z < 50 or z > 30 * (a + b + 10) ** 2:
        return mp.log(mp.hyp1f1(a, b, z, maxterms=20_000))
    return _log_series([a], b, z)


def log_psi2(a, b, z, terms=None):
    """The defining series, summed by its total index."""
    with mp.workdps(mp.mp.dps + 5):
        mean = sum(np.sqrt(float(abs(x))) for x in z) ** 2
        terms = terms or int(mean + 14 * np.sqrt(mean + 1) + 3 * np.sqrt(float(a) * mean) + 45)
        product = None
        for own_b, own_z in zip(b, z, strict=True):
            series = [mp.mpf(1)]
            for k in range(terms):
                series.append(series[-1] * own_z / ((own_b + mp.mpf(k)) * (k + 1)))
            product = (
                series
                if product is None
                else [mp.fdot(product[: n + 1], series[n::-1]) for n in range(terms + 1)]
            )
        return mp.log(mp.fsum(mp.rf(a, n) * c for n, c in enumerate(product)))


def log_density(family, alpha, second, x):
    """The paper's perturbation forms."""
    alpha, x = [mp.mpf(a) for a in alpha], [mp.mpf(v) for v in x]
    total = mp.fsum(alpha)
    value = mp.loggamma(total) + mp.fsum(
        (0 if a == 1 and v == 0 else (a - 1) * mp.log(v)) - mp.loggamma(a)
        for a, v in zip(alpha, x, strict=True)
    )
    if family == "KummerBeta":
        return value + second * x[-1] - log_hyp1f1(alpha[-1], total, second)
    if family == "Dirichlet":
        return value
    z = [mp.mpf(s) * v for s, v in zip(second, x, strict=True)]
    if family == "NcDir":
        return value - mp.fsum(second) / 2 + log_psi2(total, alpha, [v / 2 for v in z])
    return (
        value
        + mp.fsum(log_hyp0f1(a, v / 4) for a, v in zip(alpha, z, strict=True))
        - log_hyp0f1(total, mp.fsum(second) / 4)
    )


def derivatives(f, point, second=True):
    """The value, gradient and Hessian, by central differences in 60 digits."""
    with mp.workdps(60):
        size = len(point)
        steps = [mp.mpf(10) ** -15 * (abs(p) or 1) for p in point]
        seen = {}

        def at(*moves):
            shift = tuple(sum(s for i, s in moves if i == j) for j in range(size))
            if shift not in seen:
                seen[shift] = f(
                    *(mp.mpf(p) + s * h for p, s, h in zip(point, shift, steps, strict=True))
                )
            return seen[shift]

        gradient = [(at((i, 1)) - at((i, -1))) / (2 * steps[i]) for i in range(size)]
        hessian = np.zeros((size, size))
        for i, j in itertools.combinations_with_replacement(range(size), 2) if second else ():
            corners = sum(s * t * at((i, s), (j, t)) for s in (1, -1) for t in (1, -1))
            hessian[i, j] = hessian[j, i] = corners / (4 * steps[i] * steps[j])
        return float(at()), np.array(gradient, float), hessian


def simplex_rule(degree=48):
    """Gauss's product rule on the triangle, crowded toward its edges: points (n, 3) and weights."""
    t, w = unit_rule(degree)
    u, v = (x.ravel() for x in np.meshgrid(t, t, indexing="ij"))
    return np.column_stack([u, (1 - u) * v, (1 - u) * (1 - v)]), np.outer(w * (1 - t), w).ravel()


def unit_rule(degree=48):
    """Gauss's rule on (0, 1) after a substitution that smooths powers at both ends."""
    t, w = np.polynomial.legendre.leggauss(degree)
    smooth = stats.beta(3, 3)
    return smooth.cdf((t + 1) / 2), w / 2 * smooth.pdf((t + 1) / 2)


def quad(f, low, high):
    return integrate.quad(f, low, high, epsabs=1e-13, epsrel=1e-12, limit=400)[0]


def assert_mean(draws, expected, sigmas=4.5):
    """Each column's mean is within Monte Carlo error of what is expected."""
    draws = np.asarray(draws, float)
    margin = sigmas * draws.std(axis=0) / np.sqrt(len(draws)) + 1e-12
    assert np.all(np.abs(draws.mean(axis=0) - expected) <= margin), (
        draws.mean(axis=0),
        expected,
        margin,
    )


def run_python(code, *args, **options):
    """Run code in a new interpreter, which can import the tests, and return what it printed."""
    done = subprocess.run(
        [sys.executable, "-c", code, *map(str, args)],
        capture_output=True,
        text=True,
        timeout=500,
        cwd=Path(__file__).parents[1],
        check=False,
        **options,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout
