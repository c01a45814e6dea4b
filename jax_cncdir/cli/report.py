"""One self-contained HTML page: conclusions, then effects, residuals, tables and their source."""

from __future__ import annotations

import base64
import io
from collections.abc import Callable, Mapping, Sequence
from html import escape
from typing import Any

from ..text import Summary, Table
from .analysis import Analysis
from .provenance import provenance
from .tables import effect_tables, model_tables

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff }
body { max-width: 62em; margin: 2em auto; padding: 0 1em }
h1, p, footer td + td { overflow-wrap: anywhere } p, figcaption { max-width: 48em }
h1 { line-height: 1.2 } h2 { font-size: 1.15em; margin: 0 0 .6em }
section, figure, footer { margin: 2.2em 0 } .wide { overflow-x: auto; margin: .8em 0 }
header section { max-width: 48em; border-left: 4px solid #1f77b4 }
header section { background: #f4f7fb; padding: .9em 1.1em .2em }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .15em .7em; vertical-align: top } th { border-bottom: 1.5px solid #444 }
th, main td { white-space: nowrap } tr:nth-child(even) { background: #f4f5f7 }
img { max-width: 100% } figcaption, footer { color: #555 }
@media (max-width: 40em) {
  table { font-size: 12px } th, td { padding: .15em .35em }
  th, main td { white-space: normal }
}
"""
_DOTS_PER_INCH = 110
# On a narrow screen a figure shrinks to this many pixels an inch, and then scrolls.
_FEWEST_PIXELS_PER_INCH = 40


def _section(summary: Summary) -> str:
    title, *blocks = summary.blocks
    lines = [f"<h2>{escape(str(title))}</h2>"]
    for block in blocks:
        if isinstance(block, Table):
            lines.append(f'<div class="wide">{block.html()}</div>')
        else:
            lines.append(f"<p>{escape(block)}</p>")
    return "\n".join(["<section>", *lines, "</section>"])


def _figure(caption: str, draw: Callable[[Any], Any]) -> str:
    from matplotlib.figure import Figure

    figure, image = Figure(layout="constrained"), io.BytesIO()
    draw(figure)
    figure.savefig(image, format="png", dpi=_DOTS_PER_INCH, metadata={"Software": None})
    source = base64.b64encode(image.getvalue()).decode()
    style = f"min-width:{figure.get_figwidth() * _FEWEST_PIXELS_PER_INCH:.0f}px"
    tag = f'<img alt="{escape(caption)}" style="{style}" src="data:image/png;base64,{source}">'
    return (
        f'<figure><div class="wide">{tag}</div><figcaption>{escape(caption)}</figcaption></figure>'
    )


def analysis_body(analysis: Analysis) -> list[str]:
    """The HTML of an analysis's tables and figures, in reading order."""
    # This loads matplotlib, which only a report needs.
    from .figures import density_figures, effect_figures, residual_figures

    figures = [*effect_figures(analysis), *residual_figures(analysis), *density_figures(analysis)]
    return [
        *tables_body(effect_tables(analysis)),
        *(_figure(*figure) for figure in figures),
        *tables_body(model_tables(analysis)),
    ]


def tables_body(tables: Sequence[Summary]) -> list[str]:
    """The HTML of some tables."""
    return [_section(table) for table in tables]


def page(
    config: Mapping[str, Any], opening: Sequence[str], body: Sequence[str], notices: Sequence[str]
) -> str:
    """The report. All text is escaped, since names come from users' files."""
    title = escape(config["title"])
    return "\n".join(
        [
            '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>{title}</title>\n<style>{_STYLE}</style>",
            f"</head>\n<body>\n<header>\n<h1>{title}</h1>",
            _section(Summary("Conclusions", *opening)) if opening else "",
            *(f"<p>Notice: {escape(notice)}.</p>" for notice in notices),
            "</header>\n<main>",
            *body,
            f"</main>\n<footer>\n{_section(provenance(config))}\n</footer>",
            "</body>\n</html>\n",
        ]
    )
