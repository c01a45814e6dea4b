"""Every way of batching Psi2's parameters gives what separate calls give."""

import jax
import numpy as np
import pytest

from jax_cncdir.special import log_humbert_psi2

from ..reference import error

RNG = np.random.default_rng(0)
B = 10 ** RNG.uniform(-1, 1, (4, 2))
# The sets need short and long rules of both kinds, and both expansions of 0F1.
RATES = np.array([[0, 0.5], [8, 3], [40, 70], [4000, 900]])
X = np.vstack([[1, 0], RNG.dirichlet([0.5, 0.5], 299)])


def rows(b, rate, x=X):
    return log_humbert_psi2(b.sum(-1), b, rate * x)


def with_gradient(f):
    """The values, and the gradients of their sum."""

    def both(*args):
        values, back = jax.vjp(f, *args)
        return values, *back(np.ones(values.shape))

    return jax.jit(both)


@pytest.fixture(scope="module")
def separate():
    return [np.array(x) for x in zip(*map(with_gradient(rows), B, RATES), strict=True)]


def mixture(b, rate):
    return rows(b, rate, X[:, None]).T


def one_set_a_row(b, rate):
    """The sets alternate, so that every block has rows of each."""
    return rows(b + np.zeros((len(X), 1, 1)), rate, X[:, None]).T


def mapped_over_rows(b, rate):
    return jax.vmap(jax.vmap(rows, (None, None, 0)), (0, 0, None))(b, rate, X)


@pytest.mark.parametrize(
    "f", [mixture, one_set_a_row, pytest.param(mapped_over_rows, marks=pytest.mark.slow)]
)
def test_batches_agree_with_separate_calls(separate, f):
    got = with_gradient(f)(B, RATES)
    for entry, true, tolerance in zip(got, separate, (1e-11, 1e-9, 1e-9), strict=True):
        assert error(entry, true) < tolerance


def test_no_rows():
    assert jax.eval_shape(rows, B[0], RATES[0], X[:0]).shape == (0,)
    jax.jit(rows).lower(B[0], RATES[0], X[:0])
