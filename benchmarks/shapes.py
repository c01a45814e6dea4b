"""The summed log density and its gradient, in every shape that a model gives the parameters."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS

import jax_cncdir as cd

from .timing import HEADER, Call, Row, compiled, medians, row, versus

ROWS, PARTS, KEY = 5000, 3, jax.random.key(0)
# Each family's second parameter, beside shapes of 1.
SECONDS = {
    cd.CNcDir: [np.full(PARTS, 45.0)],
    cd.NcDir: [np.full(PARTS, 3.0)],
    cd.KummerBeta: [np.array(4.0)],
    cd.Dirichlet: [],
}
# The standard deviation of the logs of parameters, from one set to another.
JITTER = 0.1
LAMBDAS = (3, 10, 30, 100, 300, 1e3, 1e4, 1e5)
GROUPS, ROWS_IN_GROUP, CHAINS, DRAWS = 10, 30, 4, 100
# Early in warm-up some chain nearly always goes as deep as it may, and the others wait for it.
DEEPEST_TREE = 6


def parameters(family: Any, *batch: int) -> list[np.ndarray]:
    rng = np.random.default_rng(0)
    typical = [np.ones(PARTS), *SECONDS.get(family, [])]
    return [p * rng.lognormal(0, JITTER, batch + p.shape) for p in typical]


@cache
def data(family: Any) -> jax.Array:
    return family(*parameters(family)).sample(KEY, (ROWS,))


def work(family: Any) -> Callable[..., Any]:
    return jax.value_and_grad(lambda p, x: family(*p).log_prob(x).sum())


@cache
def shared(family: Any) -> tuple[Call, float]:
    return compiled(work(family), parameters(family), data(family))


def separately(family: Any, sets: list[np.ndarray]) -> tuple[Call, float]:
    """One call of the program for shared parameters, for each set in turn."""
    program, x = shared(family)[0].func, data(family)
    each = [jax.device_put(list(own)) for own in zip(*sets, strict=True)]
    return lambda: [program(own, x) for own in each], 0.0


def batches() -> Iterator[Row]:
    floor = compiled(work(dist.Dirichlet), parameters(dist.Dirichlet, ROWS), data(cd.Dirichlet))
    for family in SECONDS:
        name, x = family.__name__, data(family)
        by_row = compiled(work(family), parameters(family, ROWS), x)
        yield versus(f"{name}, a set for each row", "NumPyro's Dirichlet, likewise", by_row, floor)

        sets = parameters(family, 4)
        mapped = compiled(jax.vmap(work(family), (0, None)), sets, x)
        yield versus(f"{name}, `vmap` over 4 sets", "4 calls", mapped, separately(family, sets))

        sets = parameters(family, 3)
        mixed = compiled(work(family), sets, x[:, None])
        yield versus(f"{name}, 3 sets against all rows", "3 calls", mixed, separately(family, sets))


def noncentralities() -> Iterator[Row]:
    program = shared(cd.NcDir)[0].func
    for rate in LAMBDAS:
        own = jax.device_put([np.ones(PARTS), np.full(PARTS, float(rate))])
        call = partial(program, own, cd.NcDir(*own).sample(KEY, (ROWS,)))
        times = medians(call, shared(cd.CNcDir)[0])
        yield row(f"NcDir, one set, lambda = {rate:,.0f}", "CNcDir, one set", *times)


def compiling() -> Iterator[Row]:
    floor = compiled(work(dist.Dirichlet), parameters(dist.Dirichlet), data(cd.Dirichlet))
    yield row("tracing and compiling NcDir", "NumPyro's Dirichlet", shared(cd.NcDir)[1], floor[1])


def gradient_steps(family: Any, x: jax.Array, group: np.ndarray, key: jax.Array) -> jax.Array:
    """Run NUTS with a random intercept for each group; return how many gradients the chains took.

    Vectorised chains wait for each other, so each draw costs the steps of the slowest.
    """

    def model() -> None:
        level = numpyro.sample("level", dist.Normal().expand([PARTS]).to_event(1))
        spread = numpyro.sample("spread", dist.HalfNormal(0.5))
        offsets = numpyro.sample("offsets", dist.Normal().expand([GROUPS, PARTS]).to_event(2))
        others = [
            numpyro.sample("second", dist.LogNormal(np.log(p), 0.5).to_event(p.ndim))
            for p in SECONDS.get(family, [])
        ]
        shapes = jnp.exp(level + spread * offsets)[group]
        numpyro.sample("x", family(shapes, *others), obs=x)

    mcmc = MCMC(
        NUTS(model, max_tree_depth=DEEPEST_TREE),
        num_warmup=DRAWS,
        num_samples=1,
        num_chains=CHAINS,
        chain_method="vectorized",
        progress_bar=False,
    )
    mcmc.warmup(key, collect_warmup=True, extra_fields=["num_steps"])
    return mcmc.get_extra_fields(group_by_chain=True)["num_steps"].max(0).sum()


def random_intercepts() -> Iterator[Row]:
    rng, group = np.random.default_rng(0), np.arange(GROUPS).repeat(ROWS_IN_GROUP)
    shapes = rng.lognormal(0, 0.3, (GROUPS, PARTS))[group]
    x = cd.CNcDir(shapes, *SECONDS[cd.CNcDir]).sample(KEY)
    ours, theirs = (
        compiled(partial(gradient_steps, family, x, group), KEY)
        for family in (cd.CNcDir, dist.Dirichlet)
    )
    steps: dict[Call, int] = {}
    calls = [lambda run=run: steps.update({run: int(run())}) for run in (ours[0], theirs[0])]
    own, other = medians(*calls, repeats=1)
    task = (
        f"NUTS on CNcDir with random intercepts, {GROUPS} groups of {ROWS_IN_GROUP} rows, "
        f"{CHAINS} vectorised chains, {DRAWS} warm-up draws of depth up to {DEEPEST_TREE}"
    )
    against = "that model on NumPyro's Dirichlet"
    yield row(task, against, own, other, ours[1])
    yield row("the same, for each step", against, own / steps[ours[0]], other / steps[theirs[0]])


def shapes() -> list[Row]:
    groups = (batches, noncentralities, compiling, random_intercepts)
    return [HEADER, *(line for group in groups for line in group())]
