"""Where searches ended."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

# On large data the starts first run on about this many rows.
PILOT_ROWS = 8192
# Ends whose log-likelihoods differ by less than the first are one maximum. A sample cannot rank
# maxima that differ by less than the second.
_SAME, _WITHIN_REACH = 1e-4, 20.0


class Optimum(NamedTuple):
    """On leading axes: the fields of a `Point`, and the evaluations taken."""

    theta: np.ndarray
    value: np.ndarray
    gradient: np.ndarray
    hessian: np.ndarray
    noise: np.ndarray
    steps: np.ndarray

    @classmethod
    def join(cls, pieces: Sequence[Optimum]) -> Optimum:
        return cls(*(np.concatenate(field) for field in zip(*pieces, strict=True)))

    def at(self, index: Any) -> Optimum:
        """Index every field."""
        return Optimum(*(field[index] for field in self))

    def grouped(self, each: int) -> Optimum:
        """With the leading axis split into groups of `each`."""
        return Optimum(*(x.reshape(-1, each, *x.shape[1:]) for x in self))

    def order(self) -> np.ndarray:
        """The positions on the one leading axis, highest first."""
        return np.argsort(-np.fmax(self.value, -np.inf), kind="stable")

    def best(self) -> Optimum:
        return self.at(self.order()[0])


def promising(pilot: Optimum) -> np.ndarray:
    """The ends of searches on a sample that are worth continuing on all rows."""
    order = pilot.order()
    values = pilot.value[order]
    distinct = (np.diff(values) < -_SAME) & (values[1:] > values[0] - _WITHIN_REACH)
    return pilot.theta[order[np.append(True, distinct)]]
