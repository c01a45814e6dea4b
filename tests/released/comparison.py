"""Results as plain JSON values, and what it takes for two of them to be the same."""

import inspect
from collections.abc import Mapping

import numpy as np
import pandas as pd

EXACT = 1e-9
QUADRATURE = 1e-7
FITTED = 1e-5
LOG_LIKELIHOOD = 1e-8
# Two independent estimates, each with the stated error, differ by this many about once in 1e6.
MONTE_CARLO_ERRORS = 7
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def plain(value):
    """Lists, dicts, text and numbers."""
    if isinstance(value, pd.DataFrame):
        return {"index": plain(value.index), "columns": plain(dict(value.items()))}
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value


def within(tolerance, value):
    """Every number in the value may move by this share of itself, or of 1 if that is more."""
    return {"$tolerance": tolerance, "value": value}


def estimate(value, error):
    """Numbers from a simulation, with their standard errors."""
    return {"$error": np.broadcast_to(error, np.shape(value)), "value": np.asarray(value)}


def kind(value):
    """Only the type: for messages and timings."""
    return next(
        t.__name__ for t in (str, bool, int, float, list, type(None)) if isinstance(value, t)
    )


def signature(function):
    """The name, kind and default of each parameter."""
    parameters = inspect.signature(function).parameters.values()
    rows = [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in parameters
    ]
    return {"$signature": rows}


def methods(result, names):
    """The signatures of some methods."""
    return {name: signature(getattr(result, name)) for name in names.split()}


def attributes(result, names):
    """Some attributes by name."""
    return {name: getattr(result, name) for name in names.split()}


def _accepts_the_same_calls(old, new):
    kinds = {kind for _, kind, _ in new}
    if any(kind.startswith("VAR") and kind not in kinds for _, kind, _ in old):
        return False
    old, new = ([row for row in rows if not row[1].startswith("VAR")] for rows in (old, new))
    positional, names = [row for row in old if row[1] in POSITIONAL], [row[0] for row in old]
    kept = [(name, default) for name, _, default in new if name in names]
    return (
        new[: len(positional)] == positional
        and kept == [(name, default) for name, _, default in old]
        and all(default is not None for name, _, default in new if name not in names)
    )


def _agree(old, new, tolerance):
    if type(old) is float and type(new) is float:
        margin = tolerance * max(1, abs(old)) if np.isfinite(old) else 0
        return bool(np.isclose(new, old, rtol=0, atol=margin, equal_nan=True))
    return type(old) is type(new) and old == new


def _agree_by_chance(old, new):
    margin = MONTE_CARLO_ERRORS * np.asarray(old["$error"])
    return np.shape(old["value"]) == np.shape(new["value"]) and np.allclose(
        new["value"], old["value"], rtol=EXACT, atol=margin, equal_nan=True
    )


def _determined(fit, boundary):
    """A regression less its receding coefficients, along which a search may stop anywhere."""
    params = {}
    for name, values in fit["params"].items():
        values = np.array(values, object)
        receding = np.array(boundary.get(name, False)) & np.not_equal(values, None)
        params[name] = np.where(receding, "receding", values).tolist()
    return fit | {"params": params}


def differences(old, new, where="", tolerance=EXACT):
    """A line for each thing in the old plain value that the new one has lost or changed."""
    if isinstance(old, dict) and isinstance(new, dict):
        if "$tolerance" in old:
            yield from differences(old["value"], new["value"], where, old["$tolerance"])
        elif "$error" in old:
            if not _agree_by_chance(old, new):
                yield f"{where}: {old['value']} +- {old['$error']} became {new['value']}"
        elif "$signature" in old:
            if not _accepts_the_same_calls(old["$signature"], new["$signature"]):
                yield f"{where}: {old['$signature']} became {new['$signature']}"
        else:
            if {"terms", "at_boundary", "params"} <= old.keys() & new.keys():
                old, new = (_determined(fit, old["at_boundary"]) for fit in (old, new))
            for key in old:
                if key in new:
                    yield from differences(old[key], new[key], f"{where}/{key}", tolerance)
                else:
                    yield f"{where}/{key} is gone"
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for i, pair in enumerate(zip(old, new, strict=True)):
            yield from differences(*pair, f"{where}/{i}", tolerance)
    elif not _agree(old, new, tolerance):
        yield f"{where}: {old!r} became {new!r}"
