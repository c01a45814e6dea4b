"""Second derivatives keep their rules inside a scan: the package's own over blocks, or a user's."""

import jax
import numpy as np
import pytest

import jax_cncdir as cd
from jax_cncdir.special.sealed import sealed

X = np.random.default_rng(0).dirichlet([1, 1, 1], 8)
AT = np.array([1, 2, 0.5, 3, 0, 5])


def test_a_rule_within_a_rule_survives_a_scan():
    @jax.custom_jvp
    def slope(a, x):
        return [jax.lax.stop_gradient(2 * a * x)]

    @jax.custom_jvp
    def value(a, x):
        return jax.lax.stop_gradient(a * a * x)

    slope.defjvp(lambda at, along: (slope(*at), [2 * at[1] * along[0]]))
    value.defjvp(lambda at, along: (value(*at), sealed(slope, *at)[0] * along[0]))

    def total(a):
        return jax.lax.map(lambda x: value(a, x), np.array([1.0, 2.0])).sum()

    assert jax.hessian(total)(3.0) == jax.grad(jax.grad(total))(3.0) == 6
    assert jax.vmap(jax.grad(total))(np.array([1.0, 2.0])).tolist() == [6, 12]


@pytest.mark.slow
@pytest.mark.parametrize(
    "score",
    [
        lambda p, x: cd.CNcDir(p[:3], p[3:]).log_prob(x),
        lambda p, x: cd.NcDir(p[:3], p[3:]).log_prob(x),
        lambda p, x: cd.KummerBeta(p[:3], 4 * x[..., 0] + p[3]).log_prob(x),
    ],
    ids=["CNcDir", "NcDir", "KummerBeta"],
)
def test_a_hessian_over_many_blocks_is_the_sum_of_theirs(score):
    hessian = jax.jit(jax.hessian(lambda p, x: score(p, x).sum()))
    many = hessian(AT, np.tile(X, (9000, 1)))
    np.testing.assert_allclose(many / 9000, hessian(AT, X), rtol=1e-8, atol=1e-10)
