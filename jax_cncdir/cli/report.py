"""One self-contained HTML page of tables and figures."""

from __future__ import annotations

import base64
import io
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from html import escape
from typing import Any

from ..likelihood.regression import Regression
from ..text import Summary
from .analysis import Analysis

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c1c1c }
body { max-width: 62em; margin: 2em auto; padding: 0 1em }
section { margin: 2.2em 0; overflow-x: auto } strong { font-size: 1.15em }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .15em .7em } th { border-bottom: 1.5px solid #444 }
tr:nth-child(even) { background: #f4f5f7 }
figure { margin: 2.2em 0 } img { max-width: 100% } figcaption { color: #555 }
"""
# Past this many parts or covariates, panels are too small to read.
_MOST_PANELS = 24

Figure = tuple[str, Callable[[Any], Any]]


def analysis_figures(analysis: Analysis) -> Iterator[Figure]:
    """Captions, each with a function that draws on a matplotlib figure."""
    from .. import plots

    fits = {name: fit for name, fit in analysis.chosen.items() if fit.converged}
    if not fits:
        return
    name, best = min(fits.items(), key=lambda item: item[1].aic)
    parts = len(best.parts)
    if isinstance(best, Regression) and best.problem.covariates and best.problem.model.columns:

        def draw_effect(covariate: str, figure: Any) -> None:
            plots.effect(best, covariate, ax=figure)

        for covariate in list(best.problem.covariates.frame)[:_MOST_PANELS]:
            yield (
                f"{name}: mean composition by {covariate}, with 95% bands.",
                partial(draw_effect, covariate),
            )
        if parts <= _MOST_PANELS:
            yield f"{name}: quantile residuals.", lambda f: plots.qq(best, axes=f)
        return
    fits = {name: fit for name, fit in fits.items() if not fit.problem.model.columns}
    if parts == 3:
        yield (
            "The fitted densities under the data, on one colour scale.",
            lambda f: plots.side_by_side(fits, axes=f),
        )
    elif parts <= _MOST_PANELS:
        yield (
            "Each part, with its fitted marginal densities.",
            lambda f: plots.marginals(fits, axes=f),
        )
    if parts > 3:
        yield (
            f"{name}: pairs of parts against the rest.",
            lambda f: plots.ternary_panel(best, axes=f),
        )
    posteriors = {name: p for name, p in analysis.posteriors.items() if not p.problem.model.columns}
    if posteriors and parts <= _MOST_PANELS:
        yield (
            "Posterior means of the marginal densities, with 95% bands.",
            lambda f: plots.marginals(posteriors, axes=f),
        )


def _figure_html(caption: str, draw: Callable[[Any], Any]) -> str:
    from matplotlib.figure import Figure

    figure, image = Figure(layout="constrained"), io.BytesIO()
    draw(figure)
    figure.savefig(image, format="png", dpi=110, metadata={"Software": None})
    source = base64.b64encode(image.getvalue()).decode()
    tag = f'<img alt="{escape(caption)}" src="data:image/png;base64,{source}">'
    return f"<figure>{tag}<figcaption>{escape(caption)}</figcaption></figure>"


def page(
    title: str, tables: Sequence[Summary], figures: Sequence[Figure], notices: Sequence[str]
) -> str:
    """The report. All text is escaped, since names come from users' files."""
    body = [f"<p>Notice: {escape(notice)}.</p>" for notice in notices]
    body += [f"<section>\n{table._repr_html_()}\n</section>" for table in tables]
    body += [_figure_html(*figure) for figure in figures]
    return "\n".join(
        [
            '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>{escape(title)}</title>\n<style>{_STYLE}</style>",
            f"</head>\n<body>\n<h1>{escape(title)}</h1>",
            *body,
            "</body>\n</html>\n",
        ]
    )
