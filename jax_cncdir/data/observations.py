"""Checked compositions, with their weights and the limits that their zeros stand for."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .closing import check_part_count
from .frames import as_frame, close_frame, is_frame
from .limits import detection_limits
from .notices import notify
from .resolution import recorded_step


@dataclass(frozen=True, eq=False)
class Observations:
    """Rows that sum to one, in float64, each with a positive weight."""

    x: np.ndarray
    weights: np.ndarray
    parts: tuple[str, ...]
    limits: np.ndarray | None
    """The detection limit of each part, if it is known or was needed."""
    resolution: float | None
    """The step that the data were rounded to, if any."""
    kept: np.ndarray
    """Which rows of the input these are."""

    @property
    def censored(self) -> bool:
        return bool((self.x == 0).any())

    def difference(self, other: Observations) -> str | None:
        """Why likelihoods of these and of the other observations cannot be compared, if so."""
        if self.x.shape != other.x.shape or not np.allclose(self.x, other.x, rtol=1e-9, atol=0):
            return "they are not of the same data"
        if not np.allclose(self.weights, other.weights, rtol=1e-9, atol=0):
            return "they are not of the same data: their weights differ"
        zeros = (self.x == 0).any(axis=0)
        if (
            self.limits is not None
            and other.limits is not None
            and not np.allclose(self.limits[zeros], other.limits[zeros], atol=0)
        ):
            return "they treat zeros differently: their detection limits differ"
        return None

    def degeneracy(self, low: np.ndarray, high: np.ndarray, rows: int) -> str | None:
        """Why there is no maximum-likelihood estimate, if the columns' ranges show it."""
        constant = high - low <= 1e-12 * high
        if constant.all():
            return (
                f"all {rows} rows are identical, so every column is constant and the likelihood "
                "has no maximum"
            )
        for j in np.flatnonzero(constant):
            name = f"column {j} ({self.parts[j]!r})"
            if high[j] == 0:
                return (
                    f"{name} is zero in every row, which says nothing about its parameters; leave "
                    "it out"
                )
            return (
                f"{name} is constant at {high[j]:.6g}, which no density on the simplex can fit; "
                "leave it out"
            )
        return None

    def recorded(self, x: np.ndarray) -> Observations:
        """True compositions as they would have been recorded: censored and rounded."""
        limits = self.limits
        if limits is not None:
            x = np.where(x < limits, 0, x)
        if self.resolution:
            rounded = np.rint(x / self.resolution)
            x = np.where(rounded.any(axis=1, keepdims=True), rounded, x)
            limits = np.full(x.shape[1], self.resolution / 2) if limits is None else limits
        return replace(
            self, x=x / x.sum(axis=1, keepdims=True), weights=np.ones(len(x)), limits=limits
        )


def _check_array(x: np.ndarray, name_row: Callable[[int], str]) -> tuple[np.ndarray, float | None]:
    """The rows closed exactly, and their resolution."""
    check_part_count(x.shape[1])
    if not len(x):
        raise ValueError("there are no rows of data")
    for bad, fault in ((np.isnan(x), "NaN"), (np.isinf(x), "not finite"), (x < 0, "negative")):
        if bad.any():
            i, j = divmod(int(np.argmax(bad)), x.shape[1])
            raise ValueError(
                f"{name_row(i)}, column {j} is {fault}"
                + ("" if fault == "NaN" else f": {x[i, j]:.6g}")
            )
    totals, step = x.sum(axis=1), recorded_step(x)
    misses = np.abs(totals - 1)
    # The floor allows for data that have been through float32.
    exact = max(1e-6, 2.4e-7 * x.shape[1])
    allowed = exact + (x.shape[1] * step / 2 if step and step < 0.0101 else 0)
    if (misses > allowed).any():
        i = int(np.argmax(misses > allowed))
        raise ValueError(
            f"{name_row(i)} sums to {totals[i]:.8g}, but the parts of a composition sum to one; "
            "for percentages or counts, pass x / x.sum(axis=1, keepdims=True) or a data frame"
        )
    if misses.max() > exact:
        notify(
            f"closed {np.sum(misses > exact)} rows that missed one by rounding, by up to "
            f"{misses.max():.2g}"
        )
    return x / totals[:, None], step


def _weights(weights: Any, rows: int) -> np.ndarray:
    if weights is None:
        return np.ones(rows)
    weights = np.array(weights, dtype=float)
    if weights.shape != (rows,):
        raise ValueError(
            f"weights must have one number for each of the {rows} rows; got shape {weights.shape}"
        )
    if (bad := ~np.isfinite(weights) | (weights < 0)).any():
        raise ValueError(
            f"weights must be finite and not negative; row {np.argmax(bad)} has "
            f"{weights[np.argmax(bad)]}"
        )
    return weights


def observe(
    data: Any,
    weights: Any = None,
    detection_limit: Any = None,
    *,
    name_row: Callable[[int], str] = "row {}".format,
    names: tuple[str, ...] | None = None,
    **frame_options: Any,
) -> Observations:
    """Check an array strictly, or read a frame as a file would be, with notices."""
    if is_frame(data):
        frame = as_frame(data)
        closed, kept = close_frame(frame, **frame_options)
        x, parts, resolution = closed.to_numpy(), tuple(closed.columns), closed.attrs["resolution"]
        stated, total = closed.attrs["limits"], closed.attrs["total"]
    else:
        try:
            x = np.asarray(data, dtype=float)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"the data must be an array of numbers or a data frame ({error})"
            ) from None
        if x.ndim != 2:
            raise ValueError(f"the data must have shape (rows, parts); got {x.shape}")
        x, resolution = _check_array(x, name_row)
        parts, kept = names or tuple(f"x{j + 1}" for j in range(x.shape[1])), np.ones(len(x), bool)
        stated, total = {}, 1
    weights = _weights(weights, len(kept))
    if not weights.all():
        x, kept = x[weights[kept] > 0], kept & (weights > 0)
    if not len(x):
        raise ValueError("all weights are zero")
    # A step as coarse as the parts themselves is a pattern in the data, not rounding.
    resolution = resolution if resolution and resolution * len(parts) <= 1 else None
    limits = detection_limits(detection_limit, x, parts, resolution, stated, total)
    return Observations(x, weights[kept], parts, limits, resolution, kept)
