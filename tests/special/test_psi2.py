import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jax_cncdir.special import log_humbert_psi2, log_hyp1f1

from .. import reference
from ..reference import error

# (a, b1, b2, z1, z2): zero, Laguerre's rules with one mode and with two, and Hermite's.
POINTS = np.array(
    [
        (1.5, 0.5, 1, 0, 0),
        (3, 1, 2, 1.2, 0),
        (0.02, 0.01, 0.01, 0.3, 0.01),
        (2, 1, 1, 9, 4),
        (2.5, 1, 1, 9, 4),
        (0.01, 30, 0.5, 45, 0),
        (3, 1, 2, 42, 1),
        (400, 150, 250, 30, 20),
    ]
)


def f(p):
    return log_humbert_psi2(p[0], p[1:3], p[3:])


@pytest.fixture(scope="module")
def truth():
    def series(a, b1, b2, z1, z2):
        return reference.log_psi2(a, (b1, b2), (z1, z2), terms=200 if z1 > 5 else 60)

    return [
        np.array(x) for x in zip(*(reference.derivatives(series, p) for p in POINTS), strict=True)
    ]


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_value_and_derivatives_match_the_series(truth, mode):
    jet = jax.jit(lambda p: (f(p), mode(f)(p), mode(mode(f))(p)))
    for got, true, tolerance in zip(
        zip(*map(jet, POINTS), strict=True), truth, (1e-11, 1e-9, 1e-7), strict=True
    ):
        assert error(got, true) < tolerance


@pytest.mark.slow
def test_parameters_for_each_row_and_float32(truth):
    for dtype, tolerance in ((np.float64, 1e-11), (np.float32, 1e-4)):
        p = POINTS.astype(dtype)
        got = log_humbert_psi2(p[:, 0], p[:, 1:3], p[:, 3:])
        assert got.dtype == dtype
        assert error(got, truth[0]) < tolerance


@pytest.mark.slow
def test_one_argument_is_kummers_function_over_its_whole_range():
    rng = np.random.default_rng(2)
    a, b, z = (10 ** rng.uniform([-2, -2, -4], [3.3, 3.3, 6], (2000, 3))).T
    z[:800] = np.abs(b + 5 * np.sqrt(b) * rng.normal(size=2000))[:800]
    assert error(log_humbert_psi2(a, b[:, None], z[:, None]), log_hyp1f1(a, b, z)) < 1e-11


@pytest.mark.parametrize("z", [1e-7, 1e-5, 5e-4])
def test_many_tiny_shapes_need_a_long_rule_at_small_arguments(z):
    # Each series then has an index of at least one, so the integrand grows like t**50.
    b = np.full(50, 1e-3)
    true = reference.log_psi2(b.sum(), b, np.full(50, z), terms=90)
    assert error(log_humbert_psi2(b.sum(), b, np.full(50, z)), float(true)) < 1e-11


def test_fifty_arguments():
    rng = np.random.default_rng(3)
    b = 10 ** rng.uniform(-1.7, 1, 50)
    for total in (0.02, 1.5):
        z = total * rng.dirichlet(np.ones(50))
        assert (
            error(
                log_humbert_psi2(b.sum(), b, z),
                float(reference.log_psi2(b.sum(), b, z, terms=int(40 + 110 * total))),
            )
            < 1e-11
        )


@pytest.mark.parametrize(
    "a, b, z", [(1e-25, 1e-25, 2), (2, 1e-25, 0), (3, 1, 700), (5e12, 5e12, 1)]
)
def test_extreme_shapes_in_float32(a, b, z):
    p = np.tile(np.float32([a, b, 1, z, 0]), (len(POINTS), 1))
    got = log_humbert_psi2(p[:, 0], p[:, 1:3], p[:, 3:])
    assert error(got[0], float(reference.log_hyp1f1(a, b, z))) < 1e-4


@pytest.mark.slow
def test_third_derivatives_in_reverse_mode():
    # At z = 0 they are the cumulants of 1F1(a; b; z), those of a beta law. Psi2(a; a; z) is exp(z).
    third = jax.jit(jax.grad(jax.grad(jax.grad(lambda z, a, b: log_humbert_psi2(a, [b], [z])))))
    assert error(third(0.0, 2.0, 5.0), 2 * 2 * 3 * 1 / (5**3 * 6 * 7)) < 1e-9
    for z in (3.0, 40.0, 500.0):
        assert abs(third(z, 1.5, 1.5)) < 1e-8


def test_invalid_rows_alone_are_nan():
    z = np.array(
        [[1, 2, 0], [-1, 0, 0], [np.nan, 0, 0], [np.inf, 0, 0], [1e30, 1e30, 0]] + [[1, 2, 0]] * 3
    )
    got = np.asarray(log_humbert_psi2(np.float64(2), np.ones(3), z))
    assert np.isnan(got[1:5]).all()
    assert error(got[0], float(reference.log_psi2(2, [1, 1], [1, 2]))) < 1e-11
    for bad in (-1.0, 0.0, np.nan, np.inf):
        assert np.isnan(log_humbert_psi2(np.float64(bad), np.ones(3), z)).all()
        assert np.isnan(log_humbert_psi2(np.float64(2), np.array([1, bad, 1]), z)).all()
    with pytest.raises(ValueError, match="last axis"):
        log_humbert_psi2(1, 1, 1)


@given(
    st.floats(-2, 3),
    st.lists(st.floats(-2, 2.7), min_size=3, max_size=3),
    st.lists(st.floats(-3, 3.7), min_size=3, max_size=3),
)
def test_contiguous_relation(log_a, log_b, log_z):
    # Psi2(a + 1; b) = Psi2(a; b) + sum_i z_i / b_i Psi2(a + 1; b + e_i)
    a, b, z = 10**log_a, 10 ** np.array(log_b), 10 ** np.array(log_z)
    up, same, *each = np.asarray(
        log_humbert_psi2(a + np.array([1, 0, 1, 1, 1]), b + np.eye(5, 3, -2), z)
    )
    assert error(np.logaddexp.reduce([same, *(each + np.log(z / b))]), up) < 1e-11
