"""Figures. Each function draws on the axes it is given, or on new ones, and returns them."""

from .diagnostics import marginals, prior_predictive, qq
from .effects import effect
from .ternary import contours, scatter, side_by_side, surface, ternary_panel

__all__ = [
    "contours",
    "effect",
    "marginals",
    "prior_predictive",
    "qq",
    "scatter",
    "side_by_side",
    "surface",
    "ternary_panel",
]
