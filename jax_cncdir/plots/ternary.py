"""Figures on the simplex of three parts."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import combinations
from typing import Any

import jax
import numpy as np
from matplotlib import colormaps
from matplotlib.colors import ListedColormap
from matplotlib.ticker import FixedLocator, MaxNLocator

from ..data.resolution import sample_rows
from ..distributions import unchecked
from ..distributions.base import NotClosedError
from .common import PLAIN, Subject, density, panels, subject

_DIVISIONS = 96
_MOST_POINTS = 5000
_POSTERIOR_DRAWS = 40
_MOST_PANEL_PARTS = 6
# Without its darkest end, so that black points show on every level.
_COLOURS = ListedColormap(colormaps["YlGnBu"](np.linspace(0, 0.72, 256)))


@cache
def _grid() -> np.ndarray:
    """A triangular grid, moved just inside the edges, where a density may be infinite."""
    i, j = np.triu_indices(_DIVISIONS + 1)
    return (np.column_stack([i, j - i, _DIVISIONS - j]) + 0.1) / (_DIVISIONS + 0.3)


def _three(source: Any, x: Any, parts: Sequence[str] | None) -> Subject:
    found = subject(source, x, parts, _POSTERIOR_DRAWS)
    if len(found.parts) != 3:
        raise ValueError(
            f"a ternary figure shows three parts, not {len(found.parts)}; use ternary_panel or "
            "marginals"
        )
    return found


def _heights(found: Subject) -> np.ndarray:
    if found.family is None:
        raise ValueError("this figure needs a distribution, a fit or a posterior, not data alone")
    return density(found.family, found.parameters, _grid())


def _ceiling(found: Subject, heights: np.ndarray) -> float:
    """The top of the scale. A density that is infinite at an edge would flatten all the rest."""
    if np.all(found.parameters[0].mean(axis=0) >= 1):
        return float(heights.max())
    inner = heights[_grid().min(axis=1) > 0.02]
    return float(max(np.quantile(inner[inner >= 1e-3 * inner.max()], 0.98), 2.5))


def _frame(ax: Any, parts: Sequence[str], title: str = "") -> None:
    # Labels and titles get fixed places: mpltern's search for them takes most of a figure's time.
    corners = [(0, 1.05, "bottom"), (-0.55, -0.09, "top"), (0.55, -0.09, "top")]
    for axis, name, (x, y, side) in zip(
        (ax.taxis, ax.laxis, ax.raxis), parts, corners, strict=True
    ):
        axis.set_label_text(name, ha="center", va=side, rotation=0, **PLAIN)
        axis.set_label_coords(x, y, ax.transData)
        axis.set_major_locator(FixedLocator([0.25, 0.5, 0.75]))
    ax.tick_params(labelsize="x-small", colors="0.35")
    ax.set_title(title or ax.get_title(), x=0, y=0.88, ha="left", fontweight="bold", **PLAIN)


def _points(ax: Any, x: np.ndarray) -> None:
    x = sample_rows(x, _MOST_POINTS)
    ax.scatter(*x.T, s=float(np.clip(1500 / len(x), 1, 12)), color="black", linewidths=0, zorder=3)


def _fill(ax: Any, found: Subject, heights: np.ndarray, ceiling: float, title: str = "") -> Any:
    levels = MaxNLocator(12).tick_values(0, ceiling)
    filled = ax.tricontourf(
        *_grid().T, np.minimum(heights, 2 * levels[-1]), levels=levels, cmap=_COLOURS, extend="max"
    )
    _frame(ax, found.parts, title)
    if found.x is not None:
        _points(ax, found.x)
    return filled


def scatter(x: Any, *, parts: Sequence[str] | None = None, ax: Any = None, **style: Any) -> Any:
    """Compositions of three parts as points. Each part is 1 at the corner that bears its name.

    Example::

        cd.plots.scatter(cd.datasets.skye(), parts=["A", "F", "M"])
    """
    found = _three(x, None, parts)
    if found.x is None:
        raise ValueError("scatter needs data; draw some with sample, or use contours")
    (ax,) = panels(ax, 1, (4.5, 4.2), projection="ternary")
    _frame(ax, found.parts)
    ax.grid(color="0.9")
    ax.scatter(
        *found.x.T,
        **{"s": float(np.clip(3000 / len(found.x), 1, 16)), "linewidths": 0, "zorder": 3} | style,
    )
    return ax


def contours(
    model: Any, x: Any = None, *, parts: Sequence[str] | None = None, ax: Any = None
) -> Any:
    """The density of a distribution, a fit or a posterior (its predictive), under the data.

    Example::

        cd.plots.contours(cd.fit(cd.CNcDir, x))
    """
    found = _three(model, x, parts)
    heights = _heights(found)
    (ax,) = panels(ax, 1, (5.2, 4.2), projection="ternary")
    ax.figure.colorbar(
        _fill(ax, found, heights, _ceiling(found, heights)), ax=ax, label="density", shrink=0.75
    )
    return ax


def side_by_side(
    models: Mapping[str, Any],
    x: Any = None,
    *,
    parts: Sequence[str] | None = None,
    axes: Any = None,
) -> np.ndarray:
    """Several `contours`, titled by name, on one colour scale.

    Example::

        cd.plots.side_by_side({name: cd.fit(name, x) for name in ["CNcDir", "Dirichlet"]})
    """
    subjects = [_three(model, x, parts) for model in models.values()]
    with ThreadPoolExecutor() as pool:  # each family compiles, which releases the interpreter
        heights = list(pool.map(_heights, subjects))
    ceiling = max(map(_ceiling, subjects, heights))
    axes = panels(
        axes, len(subjects), (4.3, 3.9), 3 if len(subjects) in (3, 5, 6) else 2, "ternary"
    )
    for ax, name, found, own in zip(axes, models, subjects, heights, strict=True):
        filled = _fill(ax, found, own, ceiling, str(name))
    axes[0].figure.colorbar(filled, ax=list(axes), label="density", shrink=0.6)
    return axes


def surface(model: Any, *, parts: Sequence[str] | None = None, ax: Any = None) -> Any:
    """The density over the first two parts, as in the paper. An infinite one is cut off flat.

    Example::

        cd.plots.surface(cd.CNcDir([1, 1, 1], [10, 20, 40]))
    """
    found = _three(model, None, parts)
    heights = _heights(found)
    ceiling = _ceiling(found, heights)
    top = min(heights.max(), 1.5 * ceiling)
    (ax,) = panels(ax, 1, (5, 4.2), projection="3d")
    first, second, _ = _grid().T
    ax.plot_trisurf(
        first, second, np.minimum(heights, top), cmap="viridis", linewidth=0, antialiased=False
    )
    ax.set_xlabel(found.parts[0], **PLAIN)
    ax.set_ylabel(found.parts[1], **PLAIN)
    ax.set(zlim=(0, top), xticks=[0, 0.5, 1], yticks=[0, 0.5, 1])
    ax.zaxis.set_major_locator(MaxNLocator(4))
    ax.zaxis.set_rotate_label(False)
    ax.set_zlabel("density", rotation=90)
    ax.view_init(elev=28, azim=35)
    ax.set_box_aspect((1, 1, 0.7), zoom=0.85)
    return ax


def _pair_and_rest(found: Subject, i: int, j: int) -> tuple[Subject, np.ndarray | None]:
    rest = [k for k in range(len(found.parts)) if k not in (i, j)]
    groups = [[i], [j], rest]
    x = None if found.x is None else np.column_stack([found.x[:, g].sum(axis=1) for g in groups])
    names = [found.parts[i], found.parts[j], found.parts[rest[0]] if len(rest) == 1 else "rest"]
    if found.family is None:
        return found._replace(x=x, parts=names), None
    # The Kummer-Beta's last part has to stay last.
    order = np.argsort([max(g) for g in groups])
    try:
        with jax.enable_x64(True):
            law = unchecked.law_of(found.family, *found.parameters).aggregate(
                [groups[k] for k in order]
            )
    except NotClosedError:
        return found._replace(x=x, parts=names), None
    parameters = [np.asarray(p) for p in unchecked.parameters_of(law)]
    return found._replace(x=x, parts=names, parameters=parameters), density(
        found.family, parameters, _grid()[:, order]
    )


def ternary_panel(
    model: Any, x: Any = None, *, parts: Sequence[str] | None = None, axes: Any = None
) -> np.ndarray:
    """For more than three parts: a ternary of each pair against the sum of the rest.

    `model` may also be data alone. Contours, each on its own scale, are drawn wherever the family
    is closed under that aggregation. Of more than six parts, the six largest are paired.

    Example::

        cd.plots.ternary_panel(cd.fit(cd.CNcDir, five_parts))
    """
    found = subject(model, x, parts, _POSTERIOR_DRAWS)
    if len(found.parts) < 3:
        raise ValueError("a ternary figure needs at least three parts; use marginals")
    sizes = (found.parameters[0] if found.x is None else found.x).mean(axis=0)
    pairs = list(combinations(sorted(np.argsort(-sizes)[:_MOST_PANEL_PARTS].tolist()), 2))
    axes = panels(axes, len(pairs), (3.3, 3.0), 5 if len(pairs) > 6 else 3, "ternary")
    for ax, pair in zip(axes, pairs, strict=True):
        own, heights = _pair_and_rest(found, *pair)
        if heights is not None:
            _fill(ax, own, heights, _ceiling(own, heights))
            continue
        _frame(ax, own.parts)
        if own.x is not None:
            _points(ax, own.x)
    return axes
