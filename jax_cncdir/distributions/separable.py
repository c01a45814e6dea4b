"""Entropy and Kullback-Leibler divergence of families whose log density is a sum over the parts.

Both are then K one-dimensional integrals, each over the marginal law of one part.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array

from .powers import log_core_terms
from .simplex import SimplexDistribution, align


class SeparableDistribution(SimplexDistribution):
    """A family whose density is `log_core`'s times a constant and a factor for each part."""

    def _log_factors(self, x: Array) -> Array:
        """The log of each part's factor, at the shape of x, whose parts are on the last axis."""
        raise NotImplementedError

    def _log_constant(self) -> Array:
        raise NotImplementedError

    def _expected_log_densities(self, *laws: SeparableDistribution) -> list[Array]:
        """E log q(X) for each q of `laws`, with X drawn from this law."""
        rules = [law._nodes_and_weights() for law in self._all_marginals()]
        y, weights = (jnp.concatenate(x, axis=-1) for x in zip(*rules, strict=True))
        extra = tuple(
            range(1, 1 + max(len(q.batch_shape) for q in (self, *laws)) - len(self.batch_shape))
        )
        log_x, weights = (
            jnp.expand_dims(jax.nn.log_sigmoid(y), extra),
            jnp.expand_dims(weights, extra),
        )
        return [q._mean_log_density(log_x, weights) for q in laws]

    def _mean_log_density(self, log_x: Array, weights: Array) -> Array:
        """By one rule for each part, with nodes on the first axis and parts on the last."""
        by_part, concentration = align(jnp.moveaxis(log_x, -1, 0), self.concentration)
        core, constant = log_core_terms(concentration, by_part)
        terms = jnp.moveaxis(core, 0, -1) - log_x + self._log_factors(jnp.exp(log_x))
        return jnp.sum(weights * terms, (0, -1)) + constant[0] + self._log_constant()

    def _entropy(self) -> Array:
        return -self._expected_log_densities(self)[0]

    def entropy(self) -> Array:
        """-E log p(X), by deterministic quadrature.

        >>> from jax_cncdir import CNcDir
        >>> round(float(CNcDir([1, 1, 1], [0, 0, 0]).entropy()), 3)  # -log 2
        -0.693
        """
        return self._compiled("_entropy")


@jax.jit
def kl_separable(p: SeparableDistribution, q: SeparableDistribution) -> Array:
    """E_p [log p(X) - log q(X)]."""
    if p.event_shape != q.event_shape:
        raise ValueError(
            f"KL divergence needs the same parts; got {p.event_shape[0]} and {q.event_shape[0]}"
        )
    p, q = p._checked(*q._parameters), q._checked(*p._parameters)
    own, other = p._expected_log_densities(p, q)
    return own - other
