"""Stochastic variational inference with minibatches, for data too large for NUTS.

A posterior from a million rows is far narrower than the noise in a minibatch's gradient. So the
mode is found first, on all rows. The guide then starts at the Gaussian approximation there and
works in its units, and each minibatch estimates only the departure from linearity about the mode.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array, lax
from numpyro.distributions import constraints
from numpyro.infer import SVI, Trace_ELBO

from ..likelihood.newton import Point, Region, maximise
from ..special.jets import second_order
from .chart import Chart
from .joint import Data, row_log_likelihoods

_BLOCK, _CHUNK, _PARTICLES = 512, 100, 4


def _log_likelihood(chart: Chart, data: Data, coordinates: Array) -> Array:
    return data.weights @ row_log_likelihoods(chart.model, chart.unpack(coordinates)[0], data)


@jax.jit
def _laplace(chart: Chart, data: Data, theta: Array) -> tuple[Array, Array, Array]:
    """The mode, a square root of the covariance there, and the likelihood's gradient."""
    rows = len(data.weights)
    length = min(rows, _BLOCK)

    def log_prior(u: Array) -> Array:
        return chart.unpack(u)[1]

    def evaluate(u: Array) -> Point:
        def add(i: Array, sums: list[Array]) -> list[Array]:
            index = i * length + jnp.arange(length)
            block = data.take(jnp.minimum(index, rows - 1))
            block = block._replace(weights=jnp.where(index < rows, block.weights, 0))
            return jax.tree.map(
                jnp.add, sums, second_order(partial(_log_likelihood, chart, block), u)
            )

        sums = lax.fori_loop(0, -(-rows // length), add, second_order(log_prior, u))
        return Point(u, sums[0], sums[1], sums[2], 1e-12 * data.weights.sum())

    everywhere = Region(np.ones(chart.size, bool), -np.inf, np.inf, False)
    mode = maximise(evaluate, chart.near(theta), everywhere)[0]
    values, vectors = jnp.linalg.eigh(-mode.hessian)
    return mode.theta, vectors * lax.rsqrt(values), mode.gradient - jax.grad(log_prior)(mode.theta)


def _model(chart: Chart, batch: Data, mode: Array, root: Array, slope: Array) -> None:
    offset = root @ numpyro.sample(
        "whitened", dist.ImproperUniform(constraints.real_vector, (), mode.shape)
    )
    likelihood = partial(_log_likelihood, chart, batch)
    at_mode, batch_slope = jax.value_and_grad(likelihood)(mode)
    curved = likelihood(mode + offset) - at_mode - batch_slope @ offset
    numpyro.factor("posterior", chart.unpack(mode + offset)[1] + slope @ offset + curved)


def _guide(chart: Chart, batch: Data, mode: Array, root: Array, slope: Array) -> None:
    loc = numpyro.param("loc", jnp.zeros_like(mode))
    scale = numpyro.param("scale", jnp.eye(len(mode)), constraint=constraints.lower_cholesky)
    numpyro.sample("whitened", dist.MultivariateNormal(loc, scale_tril=scale))


def run_svi(
    chart: Chart,
    data: Data,
    start: np.ndarray,
    key: Array,
    optimizer: Any,
    num_steps: int,
    batch_size: int,
    num_samples: int,
    report: Callable[[int], Any],
) -> tuple[np.ndarray, np.ndarray]:
    """Draws of the flat vector from a fitted Gaussian guide, and the loss at each step."""
    with jax.enable_x64(True):
        data, rows = jax.device_put(data), len(data.weights)
        anchor = _laplace(chart, data, start)
        if not all(np.isfinite(x).all() for x in anchor):
            raise ValueError(
                "the posterior has no mode that SVI could start from; use sample_posterior, or "
                "firmer priors"
            )
        svi = SVI(_model, _guide, optimizer, Trace_ELBO(_PARTICLES, vectorize_particles=False))
        keys = jax.random.split(key, 3)

        def minibatch(data: Data, i: Any) -> Data:
            if rows <= batch_size:
                return data
            batch = data.take(
                jax.random.randint(jax.random.fold_in(keys[0], i), (batch_size,), 0, rows)
            )
            return batch._replace(weights=batch.weights * (rows / batch_size))

        @jax.jit
        def advance(state: Any, data: Data, first: int, count: int) -> tuple[Any, Array]:
            def step(i: Array, carry: tuple) -> tuple:
                state, loss = svi.stable_update(
                    carry[0], chart, minibatch(data, first + i), *anchor
                )
                return state, carry[1].at[i].set(loss)

            return lax.fori_loop(0, count, step, (state, jnp.zeros(_CHUNK)))

        @jax.jit
        def draw(state: Any) -> Array:
            guide = svi.get_params(state)
            whitened = (
                guide["loc"]
                + jax.random.normal(keys[2], (num_samples, chart.size)) @ guide["scale"].T
            )
            return jax.vmap(chart.unpack)(anchor[0] + whitened @ anchor[1].T)[0]

        state, losses = (
            jax.jit(lambda data: svi.init(keys[1], chart, minibatch(data, 0), *anchor))(data),
            [],
        )
        state = jax.tree.map(lambda x: lax.convert_element_type(x, x.dtype), state)
        for first in range(0, num_steps, _CHUNK):
            count = min(_CHUNK, num_steps - first)
            state, chunk = advance(state, data, first, count)
            losses.append(np.asarray(chunk)[:count])
            report(count)
        return np.asarray(draw(state)), np.concatenate(losses)
