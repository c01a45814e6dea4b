import jax
import jax.numpy as jnp
import numpy as np

from jax_cncdir.likelihood.newton import Point, Region, maximise
from jax_cncdir.special.jets import second_order


def two_hills(p):
    """Maxima near (-2, 1) and, higher, near (2, 1)."""
    return -((p[0] ** 2 - 4) ** 2) + p[0] - jnp.cosh(p[1] - 1)


@jax.jit
def search(start, free, known):
    def evaluate(p):
        return Point(p, *second_order(two_hills, p), jnp.asarray(1e-14))

    return maximise(evaluate, start, Region(free, -np.inf, np.inf, False), known)


def test_a_known_maximum_saves_steps_and_hides_no_other():
    free = np.ones(2, bool)
    nothing = Point(np.zeros(2), np.nan, np.zeros(2), np.zeros((2, 2)), 0.0)
    low, high = (search(np.array([x, 0.0]), free, nothing)[0] for x in (-3.0, 3.0))
    roots = np.sort(np.roots([-4, 0, 16, 1]).real)
    np.testing.assert_allclose([low.theta, high.theta], [[roots[0], 1], [roots[2], 1]], atol=1e-9)

    start = np.array([4.0, -1.0])
    (joined, few), (_, many) = search(start, free, high), search(start, free, nothing)
    assert few < many
    np.testing.assert_array_equal(joined.theta, high.theta)
    np.testing.assert_allclose(search(start, free, low)[0].theta, high.theta, atol=1e-9)
    # A maximum with another value of a held element is not this search's.
    held = search(np.array([4.0, 1.01]), np.array([True, False]), high)[0]
    np.testing.assert_allclose(held.theta, [roots[2], 1.01], atol=1e-9)
