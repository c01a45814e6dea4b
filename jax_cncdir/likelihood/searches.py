"""One compiled program that maximises a model's likelihood, for many data sets and starts.

Rows lie in a buffer of fixed-size blocks, and *jobs* name a start, the free elements and a range of
blocks. The counts of blocks and jobs are run-time values, so other data, other fixed elements and
another n reuse the program, and the memory beyond the data is that of one block.
"""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache, partial
from itertools import accumulate
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..models.model import Model
from ..models.problem import Problem
from ..models.records import Record
from ..runtime import devices
from .newton import Point, maximise
from .objective import objective

# Up to `SMALL` rows share one program with short blocks; larger data get long blocks.
_SHORT_BLOCK, _SHORT_BLOCKS = 128, 32
SMALL = _SHORT_BLOCK * _SHORT_BLOCKS
_LONG_BLOCK, _FEWEST_LONG_BLOCKS = 512, 256
_JOBS = 64
# On large data the starts first run on about this many rows.
_PILOT_ROWS = 8192


class Rows(NamedTuple):
    """One data set: compositions (n, K), weights (n,) and the columns of all designs (n, C)."""

    x: np.ndarray
    weights: np.ndarray
    design: np.ndarray

    @classmethod
    def of(cls, problem: Problem) -> Rows:
        """With weights of mean one, so that tolerances do not depend on their scale."""
        count, weight = problem.totals
        return cls(problem.data.x, problem.data.weights * (count / weight), problem.bases)


class Optimum(NamedTuple):
    """Where jobs ended, on leading axes: the fields of a `Point`, and the evaluations taken."""

    theta: np.ndarray
    value: np.ndarray
    gradient: np.ndarray
    hessian: np.ndarray
    noise: np.ndarray
    steps: np.ndarray

    def __call__(self, index: Any) -> Optimum:
        """Index every field."""
        return Optimum(*(field[index] for field in self))

    def best(self) -> Optimum:
        """The highest along the last leading axis."""
        index = np.argmax(np.fmax(self.value, -np.inf), axis=-1)
        return self((*np.indices(index.shape), index))


class _Jobs(NamedTuple):
    """Searches, on a leading axis, each from its `start` on the blocks from `first` to `end`."""

    start: Any
    free: Any
    first: Any
    end: Any
    limits: Any
    fixed: Any


def _job_shapes(model: Model) -> list[tuple[int, ...]]:
    return [(model.size,), (model.size,), (), (), (model.parts,), (model.plain.size,)]


def _optimum_shapes(model: Model) -> list[tuple[int, ...]]:
    return [(model.size,), (), (model.size,), (model.size, model.size), (), ()]


def _unpack(packed: Any, shapes: Sequence[tuple[int, ...]]) -> list[Any]:
    """Split the last axis into fields. Each array costs a transfer, so they travel as one."""
    ends = list(accumulate(map(math.prod, shapes)))
    return [
        packed[..., end - math.prod(shape) : end].reshape(packed.shape[:-1] + shape)
        for end, shape in zip(ends, shapes, strict=True)
    ]


def _run_jobs(model: Model, pooled: bool, blocks: Array, packed: Array, count: Array) -> Array:
    """Run one device's jobs. If `pooled`, all devices run the same jobs on their own rows."""
    shapes, firsts = _optimum_shapes(model), _Jobs(*_unpack(packed, _job_shapes(model))).first
    bounds = jnp.asarray(model.lower), jnp.asarray(~model.log_link)

    def run(j: Array, results: Array) -> Array:
        job = _Jobs(*_unpack(packed[j], _job_shapes(model)))
        span = job.first.astype(int), job.end.astype(int)
        likelihood = objective(model, blocks, *span, job.limits, job.fixed)

        def evaluate(theta: Array) -> Point:
            sums = likelihood(theta)
            return Point(theta, *(lax.psum(sums, devices.AXIS) if pooled else sums))

        # The best that earlier jobs found on the same rows. Rows not yet written are NaN.
        values = Optimum(*_unpack(results, shapes)).value
        best = jnp.argmax(jnp.where((firsts == job.first) & ~jnp.isnan(values), values, -jnp.inf))
        known = Point(*_unpack(results[best], shapes)[:-1])
        known = known._replace(value=jnp.where(firsts[best] == job.first, known.value, jnp.nan))
        # A regression's maxima can lie on plateaus, which a passing search may yet leave uphill.
        point, steps = maximise(
            evaluate, job.start, job.free > 0, *bounds, None if model.columns else known
        )
        row = jnp.concatenate([jnp.ravel(x) for x in (*point, steps)], dtype=results.dtype)
        return lax.dynamic_update_index_in_dim(results, row, j, 0)

    return lax.fori_loop(0, count, run, jnp.full((_JOBS, sum(map(math.prod, shapes))), jnp.nan))


@cache
def _program(model: Model, mesh: Any, pooled: bool) -> Callable[..., Array]:
    return devices.on_each(partial(_run_jobs, model, pooled), mesh, f"fit {model}")


def _fill(blocks: np.ndarray, rows: Rows) -> None:
    """Deal rows to (count, fields, length) blocks in turn, so that any block samples them all."""
    count, _, length = blocks.shape
    whole = len(rows.x) // count
    for i, column in enumerate([*rows.x.T, rows.weights, *rows.design.T]):
        # Padding repeats a real row, with no weight.
        blocks[:, i, whole:] = 0 if i == rows.x.shape[1] else column[0]
        blocks[:, i, :whole] = column[: whole * count].reshape(whole, count).T
        if whole < length:
            blocks[: len(column) - whole * count, i, whole] = column[whole * count :]


def _call(
    model: Model, mesh: Any, pooled: bool, blocks: Any, jobs: Sequence[_Jobs]
) -> list[Optimum]:
    """Run up to `_JOBS` jobs on each local device. Fields other than `start` broadcast."""
    shapes, counts = _job_shapes(model), np.array([len(own.start) for own in jobs])
    packed = np.zeros((len(jobs), _JOBS, sum(map(math.prod, shapes))))
    for rows, own in zip(packed, jobs, strict=True):
        for field, values in zip(_unpack(rows[: len(own.start)], shapes), own, strict=True):
            field[...] = values
    program = _program(model, mesh, pooled and mesh.size > 1)
    with jax.enable_x64(True):
        results = devices.fetch(program(blocks, *devices.place((packed, counts), mesh)))
    return [
        Optimum(*_unpack(rows[:count], _optimum_shapes(model)))
        for rows, count in zip(results, counts, strict=True)
    ]


def _join(pieces: Sequence[Optimum]) -> Optimum:
    return Optimum(*(np.concatenate(field) for field in zip(*pieces, strict=True)))


class Solver:
    """One data set, placed on its devices."""

    def __init__(
        self,
        model: Model,
        rows: Rows,
        limits: np.ndarray,
        fixed: np.ndarray,
        distributed: bool = False,
    ) -> None:
        self.model, self._constants = model, (limits, fixed)
        most = int(devices.gather(len(rows.x), distributed).max())
        self._large = most > SMALL
        self._mesh = devices.mesh(distributed, None if self._large or distributed else 1)
        local = len(self._mesh.local_devices)
        length, capacity = (
            (_LONG_BLOCK, _FEWEST_LONG_BLOCKS) if self._large else (_SHORT_BLOCK, _SHORT_BLOCKS)
        )
        while capacity * length * local < most:
            # Few sizes mean few compilations, but the largest buffers must not waste much.
            capacity *= 4 if capacity * length < 2**21 else 2
        self._count = -(-len(rows.x) // (length * local))
        fields = model.parts + 1 + rows.design.shape[1]
        blocks = np.zeros((local, capacity, fields, length))
        for d in range(local):
            own = (
                Rows(*(x[d::local] for x in rows))
                if d < len(rows.x)
                else Rows(rows.x[:1], np.zeros(1), rows.design[:1])
            )
            _fill(blocks[d, : self._count], own)
        with jax.enable_x64(True):
            self._blocks = devices.place(blocks, self._mesh)
        self._pilot = min(self._count, -(-_PILOT_ROWS // (length * self._mesh.size)))
        self._staged = most > 4 * _PILOT_ROWS

    @classmethod
    def of(cls, problem: Problem) -> Solver:
        return cls(
            problem.model, Rows.of(problem), problem.limits, problem.fixed, problem.distributed
        )

    def _run(self, starts: np.ndarray, free: np.ndarray, blocks: int) -> Optimum:
        found, local = [], len(self._mesh.local_devices)
        for i in range(0, len(starts), _JOBS):
            jobs = _Jobs(starts[i : i + _JOBS], free, 0, blocks, *self._constants)
            found.append(_call(self.model, self._mesh, True, self._blocks, [jobs] * local)[0])
        return _join(found)

    def maximise(self, starts: np.ndarray, free: np.ndarray) -> Optimum:
        """The best optimum from (starts, size) starts."""
        if self._staged and len(starts) > 1:
            pilot = self._run(starts, free, self._pilot)
            order = np.argsort(-np.nan_to_num(pilot.value, nan=-np.inf))
            values = pilot.value[order]
            # A sample cannot rank maxima within a few units of each other, so all those go on.
            distinct = np.append(True, (np.diff(values) < -1e-4) & (values[1:] > values[0] - 20))
            starts = pilot.theta[order[distinct]]
        return self._run(starts, free, self._count).best()


def maximise_each(
    problems: Sequence[Problem], starts: np.ndarray, advance: Callable[[int], Any]
) -> Optimum:
    """The best optimum of problems that differ only in data, from (problems, starts, size)."""
    free, limits, fixed = problems[0].free, problems[0].limits, problems[0].fixed
    # Where only some of the data have zeros, their record serves all.
    record = next((p.model.record for p in problems if p.model.record != Record()), Record())
    model, datasets = replace(problems[0].model, record=record), [Rows.of(p) for p in problems]
    starts = np.where(free, np.maximum(starts, model.lower), starts)
    total, each, _ = starts.shape
    counts = np.array([-(-len(rows.x) // _SHORT_BLOCK) for rows in datasets])
    if counts.max() > _SHORT_BLOCKS or each > _JOBS:
        found = []
        for rows, own in zip(datasets, starts, strict=True):
            found.append(Solver(model, rows, limits, fixed).maximise(own, free)(None))
            advance(1)
        return _join(found)
    mesh = devices.mesh()
    group = min(_JOBS // each, _SHORT_BLOCKS // counts.max())

    def run(first: int) -> Optimum:
        blocks = np.zeros(
            (mesh.size, _SHORT_BLOCKS, model.parts + 1 + datasets[0].design.shape[1], _SHORT_BLOCK)
        )
        jobs = []
        for d in range(mesh.size):
            own = np.arange(first + d * group, min(first + (d + 1) * group, total))
            ends = np.cumsum(counts[own])
            for i, end in zip(own, ends, strict=True):
                _fill(blocks[d, end - counts[i] : end], datasets[i])
            spans = np.repeat(ends - counts[own], each), np.repeat(ends, each)
            jobs.append(_Jobs(starts[own].reshape(-1, model.size), free, *spans, limits, fixed))
        with jax.enable_x64(True):
            found = _join(_call(model, mesh, False, devices.place(blocks, mesh), jobs))
        return Optimum(*(x.reshape(-1, each, *x.shape[1:]) for x in found)).best()

    firsts = range(0, total, group * mesh.size)
    # The first call compiles. After it, threads keep all cores of a single CPU device busy.
    pieces = [run(firsts[0])]
    advance(len(pieces[0].value))
    pool = ThreadPoolExecutor(min(os.cpu_count() or 1, 16) if mesh.size == 1 else 1)
    try:
        for piece in pool.map(run, firsts[1:]):
            pieces.append(piece)
            advance(len(piece.value))
    finally:
        pool.shutdown(cancel_futures=True)
    return _join(pieces)
