import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

from jax_cncdir.special import log_bessel_i, log_hyp0f1
from jax_cncdir.special.hyp0f1 import hyp0f1_jet

from .. import reference
from ..reference import error

rng = np.random.default_rng(0)
SPREAD = 10 ** rng.uniform([-3, -6], [4, 10], (60, 2))
AT_ZERO = [(b, 0.0) for b in (1e-3, 1.0, 2.0, 24.9, 25.1, 1e4)]
# Both sides of the switch to Debye's expansion, and of its two tables at b = 2.
SWITCHES = [
    (b, (576 - (b - 1) ** 2) / 4 * s)
    for b in (1e-3, 1, 1.999999, 2, 12, 24)
    for s in (1 - 1e-9, 1 + 1e-9)
]
POINTS = np.array([*SPREAD, *AT_ZERO, *SWITCHES, (3350, 1.6e7), (1e4, 1e10), (1e-3, 1e10)])


@pytest.fixture(scope="module")
def truth():
    return [
        np.array(x)
        for x in zip(*(reference.derivatives(reference.log_hyp0f1, p) for p in POINTS), strict=True)
    ]


def f(p):
    return log_hyp0f1(p[0], p[1])


def test_values_match_mpmath(truth):
    assert error(log_hyp0f1(*POINTS.T), truth[0]) < 1e-12


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_derivatives_match_mpmath_one_point_at_a_time(truth, mode):
    # Alone, each point also chooses its own number of terms.
    both = jax.jit(lambda p: (mode(f)(p), mode(mode(f))(p)))
    gradient, hessian = map(np.array, zip(*map(both, POINTS), strict=True))
    assert error(gradient, truth[1]) < 1e-9
    assert error(hessian, truth[2]) < 1e-7


def test_derivatives_under_vmap(truth):
    assert error(jax.jit(jax.vmap(jax.hessian(f)))(POINTS), truth[2]) < 1e-7


@pytest.mark.parametrize("repeats", [1, 16], ids=["pointwise", "tables"])
def test_both_ways_give_the_whole_jet(truth, repeats):
    jet = jax.jit(lambda b, z: hyp0f1_jet(2, b[None], jnp.full(repeats, z), False))
    got = np.array([jet(b, z) for b, z in POINTS])[..., 0]
    assert error(got[:, 0], truth[0]) < 1e-12
    assert error(got[:, 1:3], truth[1]) < 1e-9
    assert error(got[:, 3:], truth[2][:, [0, 0, 1], [0, 1, 1]]) < 1e-7


def test_vmap_keeps_the_choice_of_method():
    batched = jax.vmap(jax.vmap(log_hyp0f1, (0, None)), (None, 0))
    b, z = rng.uniform(0.1, 40, 3), rng.uniform(0, 900, (5, 20))
    assert "stablehlo.case" in jax.jit(batched).lower(b, z).as_text()
    assert error(batched(b, z), np.log(special.hyp0f1(b[:, None], z[:, None]))) < 1e-12


def test_third_derivative_in_reverse_mode():
    third = jax.jit(jax.grad(jax.grad(jax.grad(log_hyp0f1, 1), 0), 1))
    for point in [(0.7, 0.0), (0.7, 3.0), (30.0, 500.0)]:
        assert third(*point) == pytest.approx(
            float(mp.diff(reference.log_hyp0f1, point, (1, 2))), rel=1e-8
        )


def test_float32(truth):
    got = log_hyp0f1(*POINTS.T.astype(np.float32))
    assert got.dtype == jnp.float32
    assert error(got, truth[0]) < 1e-5


def test_broadcasts_and_splits_many_shapes_into_blocks():
    b, z = rng.uniform(0.1, 40, (2100, 1)), np.array([0.0, 3.0, 900.0])
    assert error(log_hyp0f1(b, z), np.log(special.hyp0f1(b, z))) < 1e-12
    assert log_hyp0f1(1, np.zeros((0, 2))).shape == (0, 2)


def test_outside_the_domain_is_nan_and_far_inside_is_right():
    b, z = np.array(
        [(0, 1), (-1, 1), (1, -1), (np.nan, 1), (1, np.nan), (np.inf, 1), (1, np.inf)]
    ).T
    assert np.isnan(log_hyp0f1(b, z)).all()
    b, z = np.array(
        [(1e30, 1e30), (1, 1e30), (1e30, 1), (1e-30, 1), (1e-30, 1e30), (1, 1e300), (1, 1e-200)]
    ).T
    expected = [1, 2e15, 1e-30, np.log(1e30 * special.hyp0f1(2, 1)), 2e15, 2e150, 1e-200]
    assert error(log_hyp0f1(b, z), expected) < 1e-12


@given(st.floats(-3, 4), st.floats(-6, 10))
def test_recurrence_in_b(log_b, log_z):
    b, z = 10**log_b, 10**log_z
    f0, f1, f2 = np.asarray(log_hyp0f1(b + np.arange(3), z))
    assert error(np.logaddexp(f1, f2 + np.log(z / (b * (b + 1)))), f0) < 1e-12


def test_bessel_matches_scipy_and_its_limits():
    order, z = (
        np.array([[-0.999, -0.5, 0, 0.3, 1, 40, 900]]).T,
        np.array([1e-3, 0.5, 23.9, 24.1, 700, 1e5]),
    )
    expected = [[float(mp.log(mp.besseli(v, x))) for x in z] for v in order[:, 0]]
    assert error(log_bessel_i(order, z), expected) < 1e-12
    np.testing.assert_allclose(
        log_bessel_i([-0.5, 0, 2, -1, 1], [0, 0, 0, 1, -1]),
        [np.inf, 0, -np.inf, np.nan, np.nan],
        atol=1e-15,
    )


def test_bessel_derivatives():
    hessian = jax.jit(jax.hessian(lambda p: log_bessel_i(p[0], p[1])))
    for point in [(0.0, 2.0), (3.5, 80.0)]:
        assert (
            error(
                hessian(np.array(point)),
                reference.derivatives(lambda v, x: mp.log(mp.besseli(v, x)), point)[2],
            )
            < 1e-9
        )
    assert hessian(np.zeros(2))[1, 1] == pytest.approx(0.5)


@pytest.mark.parametrize("b", [1e-30, 0.3, 1.7, 25, 3350, 1e12])
def test_many_points_at_once_give_the_same_values(b):
    large = 10 ** np.linspace(2.2, 300, 40)
    for z in (large, np.r_[0, 1e-200, 10 ** np.linspace(-9, 9, 35), -1, np.inf, np.nan]):
        many = np.asarray(log_hyp0f1(b, np.tile(z, 1000)))[:40]
        np.testing.assert_allclose(many, log_hyp0f1(b, z), rtol=1e-13, atol=1e-14)
