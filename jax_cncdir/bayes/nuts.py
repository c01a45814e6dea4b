"""Runs NumPyro's NUTS kernel on `joint_model`.

The data and priors are arguments of the compiled program, so other data of the same shape reuse it.
Chains run one to a device, or in threads where there is one device.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.infer import NUTS
from numpyro.infer.util import potential_energy

from ..runtime import devices
from .chart import Chart
from .joint import SITE, Data, joint_model

# Transitions between reports of progress.
_CHUNK = 100
# Chains start this far apart, in the sampler's coordinates, so that R-hat has something to detect.
_JITTER = 0.3


@jax.jit
def _potential(chart: Chart, data: Data, coordinates: Array) -> Array:
    return potential_energy(joint_model, (chart, data), {}, {SITE: coordinates})


@cache
def _programs(
    mesh: Any, num_warmup: int, target: float
) -> tuple[Callable[..., Any], Callable[..., Any]]:
    def kernel_and_state(
        chart: Chart, data: Data, key: Array, coordinates: Array
    ) -> tuple[NUTS, Any]:
        kernel = NUTS(
            potential_fn=lambda u: _potential(chart, data, u),
            dense_mass=True,
            target_accept_prob=target,
        )
        return kernel, kernel.init(key, num_warmup, coordinates, (), {})

    def start(chart: Chart, data: Data, key: Array, theta: Array) -> Any:
        first, second = jax.random.split(key)
        coordinates = chart.near(theta) + _JITTER * jax.random.normal(first, (chart.size,))
        state = kernel_and_state(chart, data, second, coordinates)[1]
        # Weak types would make the second chunk compile again.
        return jax.tree.map(lambda x: lax.convert_element_type(x, jnp.asarray(x).dtype), state)

    def advance(chart: Chart, data: Data, state: Any, count: Array) -> tuple[Any, dict[str, Array]]:
        kernel = kernel_and_state(chart, data, state.rng_key, state.z)[0]

        def record(state: Any) -> dict[str, Array]:
            return {
                "theta": chart.unpack(state.z)[0],
                "diverging": state.diverging,
                "energy": state.energy,
                "n_steps": state.num_steps,
                "acceptance_rate": state.accept_prob,
            }

        def step(i: Array, carry: tuple) -> tuple:
            state = kernel.sample(carry[0], (), {})
            return state, jax.tree.map(lambda kept, x: kept.at[i].set(x), carry[1], record(state))

        blank = jax.tree.map(
            lambda x: jnp.zeros((_CHUNK, *x.shape), x.dtype), jax.eval_shape(record, state)
        )
        return lax.fori_loop(0, count, step, (state, blank))

    return devices.on_each(start, mesh), devices.on_each(advance, mesh)


def run_chains(
    chart: Chart,
    data: Data,
    starts: np.ndarray,
    key: Array,
    num_warmup: int,
    num_samples: int,
    target: float,
    report: Callable[[int], Any],
) -> dict[str, np.ndarray]:
    """Draws and sampler statistics of shape (chains, draws, ...), one chain for each start."""
    chains = len(starts)
    width = max(d for d in range(1, jax.local_device_count() + 1) if chains % d == 0)
    mesh = devices.mesh(most=width)
    start, advance = _programs(mesh, num_warmup, target)
    with jax.enable_x64(True):
        keys = np.asarray(jax.random.key_data(jax.random.split(key, chains)))
        shared = devices.place(
            jax.tree.map(lambda x: np.broadcast_to(x, (width, *np.shape(x))), (chart, data)), mesh
        )
        groups = [slice(i, i + width) for i in range(0, chains, width)]
        states = [start(*shared, *devices.place((keys[g], starts[g]), mesh)) for g in groups]
    if not all(np.isfinite(state.potential_energy).all() for state in states):
        raise ValueError(
            "the posterior density is zero or not finite at the start; check that the priors "
            "allow values near the data's"
        )

    def run(group: int, count: int) -> dict[str, np.ndarray]:
        with jax.enable_x64(True):
            states[group], records = advance(
                *shared, states[group], devices.place(np.full(width, count), mesh)
            )
            return {name: np.asarray(x)[:, :count] for name, x in records.items()}

    run(0, 0)  # compiles once, before the threads could each do so
    kept, total = [], num_warmup + num_samples
    with ThreadPoolExecutor(min(os.cpu_count() or 1, len(groups)) if width == 1 else 1) as pool:
        for done in range(0, total, _CHUNK):
            count = min(_CHUNK, total - done)
            records = list(pool.map(run, range(len(groups)), [count] * len(groups)))
            kept.append({name: np.concatenate([r[name] for r in records]) for name in records[0]})
            report(count * chains)
    return {
        name: np.concatenate([chunk[name] for chunk in kept], axis=1)[:, num_warmup:]
        for name in kept[0]
    }
