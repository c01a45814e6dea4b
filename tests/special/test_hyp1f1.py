import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jax_cncdir.special import log_hyp1f1

from .. import reference
from ..reference import error

rng = np.random.default_rng(1)
SPREAD = 10 ** rng.uniform([-2, -2, -4], [3.3, 3.3, 6], (50, 3))
SPREAD[:, 2] *= np.where((SPREAD[:, 0] <= SPREAD[:, 1]) & (rng.random(50) < 0.7), -1, 1)
# With a < 1 and z near b the terms have two modes, or one very wide one.
WIDE = [
    (a, b, b + s * np.sqrt(b)) for a in (0.01, 1.0) for b in (40.0, 2000.0) for s in (-2, 0, 4, 12)
]
EDGES = [
    (0.3, 2, 0),
    (900, 0.02, 0),
    (2, 2, -5),
    (2, 2, 5),
    (1, 2, 1 / 64),
    (1, 2, -1e6),
    (0.01, 2000, -1e6),
    (2000, 0.01, 1e6),
]
# Across the longest series that is summed, and one that overflows.
LONG = [(0.7, 2.5, z) for z in (4, 40, 270, 290, 310, -300)] + [(2000, 0.01, 55), (2000, 0.01, 75)]
POINTS = np.array([*SPREAD, *WIDE, *EDGES, *LONG], float)


@pytest.fixture(scope="module")
def truth():
    return [
        np.array(x)
        for x in zip(*(reference.derivatives(reference.log_hyp1f1, p) for p in POINTS), strict=True)
    ]


def f(p):
    return log_hyp1f1(*p)


def test_values_match_mpmath(truth):
    assert error(log_hyp1f1(*POINTS.T), truth[0]) < 1e-11
    assert np.exp(log_hyp1f1(100, 200, 1)) == pytest.approx(1.6497469106162459, rel=1e-14)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_derivatives_match_mpmath(truth, mode):
    gradient, hessian = jax.jit(jax.vmap(lambda p: (mode(f)(p), mode(mode(f))(p))))(POINTS)
    assert error(gradient, truth[1]) < 1e-9
    assert error(hessian, truth[2]) < 1e-7


def test_a_point_alone_is_integrated_to_the_same_values(truth):
    # Together, the points with a short series sum it.
    alone = jax.jit(lambda p: (f(p), jax.grad(f)(p), jax.hessian(f)(p)))
    got = zip(*map(alone, POINTS), strict=True)
    for x, true, tolerance in zip(got, truth, (1e-11, 1e-9, 1e-7), strict=True):
        assert error(x, true) < tolerance


def test_float32():
    points = POINTS.astype(np.float32)
    got = log_hyp1f1(*points.T)
    assert got.dtype == jnp.float32
    assert error(got, log_hyp1f1(*points.T.astype(float))) < 1e-3


def test_outside_the_domain_or_range_is_nan():
    for point in [
        (0, 1, 1),
        (1, 0, 1),
        (3, 2, -1),
        (np.nan, 1, 1),
        (1, 2, np.inf),
        (1, 2, 1e30),
        (1e30, 2, 1),
        (1, 1e30, 1),
    ]:
        assert np.isnan(log_hyp1f1(*map(float, point))), point


def test_beyond_the_range_is_still_right():
    for point in [
        (1e-9, 3, 25),
        (2e4, 9e5, 9.1e5),
        (0.5, 9e5, 9.01e5),
        (2.5, 7, -1e12),
        (1e6, 3, 2),
        (3, 3, -5000),
    ]:
        assert error(log_hyp1f1(*map(float, point)), float(reference.log_hyp1f1(*point))) < 1e-9, (
            point
        )


@given(st.floats(-2, 3.3), st.floats(-2, 3.3), st.floats(-4, 6))
def test_contiguous_relation(log_a, log_b, log_z):
    a, b, z = 10**log_a, 10**log_b, 10**log_z
    up, same, both = np.asarray(log_hyp1f1(a + np.array([1, 0, 1]), b + np.array([0, 0, 1]), z))
    assert error(np.logaddexp(same, both + np.log(z / b)), up) < 1e-11
