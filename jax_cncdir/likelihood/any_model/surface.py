"""A model's log-likelihood over its natural coordinates, which lie between bounds."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..newton import Point
from .programs import programs_for
from .sites import survey, trace_likelihood

# Bounds lie this far inside the constraint, where log(weight) and its like are still finite.
_MARGIN = 1e-12


def is_finite(point: Point) -> bool:
    return bool(np.isfinite(point.value + point.gradient.sum() + point.hessian.sum()))


class Surface:
    """Traces a model, which takes no arguments, as it is at this moment."""

    def __init__(self, model: Callable[[], Any], key: jax.Array) -> None:
        self.survey = survey(model, key)
        self.layout = layout = self.survey.layout
        structure, numbers, self.derived_names = trace_likelihood(model, key, layout)
        self.numbers, self.programs = jax.device_put(numbers), programs_for(structure, False)
        self.first = self.unconstrained_point(self.survey.start)
        if np.isfinite(self.first.value) and not is_finite(self.first):
            self.programs = programs_for(structure, True)
            self.first = self.unconstrained_point(self.survey.start)
        # A small initial value says that a positive parameter is measured in small units.
        self.unit = np.where(layout.log, np.minimum(layout.natural(self.survey.start), 1), 1)
        self.lower = np.where(layout.bounded, _MARGIN * self.unit, -np.inf)
        self.upper = np.where(layout.logit, 1 - _MARGIN, np.inf)

    def unconstrained_point(self, u: np.ndarray) -> Point:
        return Point(u, *map(np.asarray, self.programs.second_order(self.numbers, u)))

    def point(self, theta: np.ndarray) -> Point:
        """At natural coordinates, by the chain rule."""
        _, value, gradient, hessian, noise = self.unconstrained_point(
            self.layout.unconstrained(theta)
        )
        slope, bend = self.layout.stretch(theta)
        hessian = (hessian - np.diag(gradient * bend)) / slope / slope[:, None]
        return Point(theta, value, gradient / slope, hessian, noise)

    def nearest_bound(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The distance to each coordinate's nearer end, and the way inward from that end."""
        high = self.layout.logit & (theta > 0.5)
        distance = np.where(high, 1 - theta, theta)
        return np.where(self.layout.bounded, distance, np.inf), np.where(high, -1, 1)

    def inward(self, theta: np.ndarray) -> np.ndarray:
        """The way inward from each coordinate's bound: 1, -1, or 0 if it is not on one."""
        return (theta <= self.lower).astype(int) - (theta >= self.upper)
