"""A function's operations, apart from the numbers that it holds.

`jit` knows a function by its identity, so it misses a change in what the function closes over, and
compiles each new closure again. Tracing afresh is quick and sees every change. Programs can then be
kept by the trace's structure, and be given its numbers as an argument.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakKeyDictionary

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

# The packed float64 scalars, then the arrays.
Numbers = tuple[Any, list[Any]]

_inner_keys: WeakKeyDictionary[Any, Hashable] = WeakKeyDictionary()


def _key(item: Any) -> Hashable:
    """Equal only for parameters of an operation that act alike."""
    if isinstance(item, Jaxpr | ClosedJaxpr):
        # Compiled functions give the same large object each time. A frozenset keeps its hash.
        if item not in _inner_keys:
            consts = _key(list(getattr(item, "consts", ())))
            inner = item if isinstance(item, Jaxpr) else item.jaxpr
            _inner_keys[item] = frozenset([(_jaxpr_key(inner), consts)])
        return _inner_keys[item]
    if isinstance(item, tuple | list):
        return tuple(map(_key, item))
    if hasattr(item, "__array__") and not isinstance(item, type):
        if jax.dtypes.issubdtype(item.dtype, jax.dtypes.prng_key):
            item = jax.random.key_data(item)
        return item.dtype, item.shape, np.asarray(item).tobytes()
    try:
        hash(item)
    except TypeError:
        return object()
    return item


def _parameters_key(eqn: JaxprEqn) -> Hashable:
    parameters = eqn.params
    # The rules of a custom derivative are new objects in each trace. They follow from the function
    # that they are for, unless that closes over arrays.
    if eqn.primitive.name.startswith("custom_") and parameters.get("num_consts") == 0:
        function = parameters["call_jaxpr"]
        return _key(function), function.jaxpr.debug_info.func_src_info
    return tuple((name, _key(value)) for name, value in parameters.items())


def _jaxpr_key(jaxpr: Jaxpr, is_lifted: Callable[..., bool] = lambda *_: False) -> Hashable:
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    made = [var for eqn in jaxpr.eqns for var in eqn.outvars]
    place = {var: i for i, var in enumerate(inputs + made)}

    def atom(x: Any, eqn: JaxprEqn | None = None) -> Hashable:
        if not isinstance(x, Literal):
            return place[x]
        return x.aval, None if is_lifted(x, eqn) else _key(np.asarray(x.val))

    steps = tuple(
        (eqn.primitive, _parameters_key(eqn), tuple(atom(x, eqn) for x in eqn.invars))
        for eqn in jaxpr.eqns
    )
    return tuple(var.aval for var in inputs), steps, tuple(map(atom, jaxpr.outvars))


def _is_lifted(x: Any, eqn: JaxprEqn | None) -> bool:
    """Whether it is a scalar that may come from data. A power is much faster if it is constant."""
    aval = x.aval
    if not isinstance(x, Literal) or aval.shape or aval.dtype != np.float64:
        return False
    return eqn is None or eqn.primitive.name != "pow"


def _lifted(jaxpr: Jaxpr) -> list[Any]:
    within = [x for eqn in jaxpr.eqns for x in eqn.invars if _is_lifted(x, eqn)]
    return within + [x for x in jaxpr.outvars if _is_lifted(x, None)]


def _has_scan(jaxpr: Jaxpr) -> bool:
    for eqn in jaxpr.eqns:
        name = eqn.primitive.name
        within = () if name.startswith("custom_") else jaxprs_in_params(eqn.params)
        if name == "scan" or any(map(_has_scan, within)):
            return True
    return False


@dataclass(frozen=True)
class Structure:
    """A traced function of one array. Those that differ only in their numbers are equal."""

    key: Hashable
    outputs: Any
    jaxpr: Jaxpr = field(compare=False)

    @property
    def largest(self) -> int:
        """The size of the largest array that it reads or makes."""
        made = [var for eqn in self.jaxpr.eqns for var in eqn.outvars]
        return max(getattr(var.aval, "size", 1) for var in [*self.jaxpr.constvars, *made])

    @property
    def has_scan(self) -> bool:
        """Whether it scans, other than within a function that has its own derivative."""
        return _has_scan(self.jaxpr)

    def __call__(self, numbers: Numbers, x: Any) -> Any:
        jaxpr, (scalars, arrays) = self.jaxpr, numbers
        added: list[Var] = []

        def lift(atom: Any, eqn: JaxprEqn | None) -> Any:
            if not _is_lifted(atom, eqn):
                return atom
            added.append(Var(atom.aval))
            return added[-1]

        eqns = [eqn.replace(invars=[lift(atom, eqn) for atom in eqn.invars]) for eqn in jaxpr.eqns]
        outvars = [lift(atom, None) for atom in jaxpr.outvars]
        opened = jaxpr.replace(eqns=eqns, outvars=outvars, constvars=[*jaxpr.constvars, *added])
        return self.outputs.unflatten(jax.core.eval_jaxpr(opened, [*arrays, *scalars], x))


def separate(f: Callable[[Any], Any], x: Any) -> tuple[Structure, Numbers]:
    """Trace f, so that `structure(numbers, x)` is f(x) for any x of this shape."""
    # A new function, since JAX would answer for a known one from its cache.
    closed, shapes = jax.make_jaxpr(lambda x: f(x), return_shape=True)(x)
    jaxpr = closed.jaxpr
    key = frozenset([_jaxpr_key(jaxpr, _is_lifted)])
    scalars = np.array([literal.val for literal in _lifted(jaxpr)], float)
    return Structure(key, jax.tree.structure(shapes), jaxpr), (scalars, list(closed.consts))
