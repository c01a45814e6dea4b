import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jax_cncdir.runtime.structure import separate

X = np.array([0.5, 2.0])


def test_functions_that_differ_in_their_numbers_share_a_structure():
    def scaled(data):
        return lambda x: {"y": jax.nn.relu(x * data) + data.mean(), "top": float(data.max())}

    first, _ = separate(scaled(np.array([1.0, 2.0])), X)
    second, numbers = separate(scaled(np.array([4.0, -1.0])), X)
    assert first == second
    result = first(numbers, X)
    assert_allclose([*result["y"], result["top"]], [3.5, 1.5, 4])


def with_rule(k):
    data = np.full(2, k)
    f = jax.custom_jvp(lambda x: x * data)
    f.defjvp(lambda at, along: (f(*at), along[0] * data))
    return f


@pytest.mark.parametrize(
    "make",
    [
        lambda k: lambda x: x**k,
        lambda k: lambda x: x * int(k),
        lambda k: lambda x: x[: int(k) - 1].sum() * x,
        lambda k: jax.jit(lambda x: x * k),
        lambda k: jax.jit(lambda x: x * np.full(2, k)),
        lambda k: lambda x: jax.lax.scan(lambda c, y: (c, y * k), 0, x)[1],
        with_rule,
    ],
)
def test_a_shared_structure_never_gives_a_stale_value_or_slope(make):
    known = {}
    for k in (2.0, 3.0):
        structure, numbers = separate(make(k), X)
        kept = known.setdefault(structure, structure)
        got = jax.jvp(lambda x: kept(numbers, x), (X,), (jnp.ones(2),))  # noqa: B023
        assert_allclose(got, jax.jvp(make(k), (X,), (jnp.ones(2),)))
