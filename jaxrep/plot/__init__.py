"""Figures. Each function draws on `ax`, or on a new figure, and returns the axes."""

from ._decisions import decisions
from ._evolution import abundances, invasion_table, shares, simplex, stable_region
from ._parameters import sensitivity, sweep_heatmap, sweep_lines
from ._reputation import course, fit, histogram, image, loss, maps, residuals

__all__ = [
    "abundances",
    "course",
    "decisions",
    "fit",
    "histogram",
    "image",
    "invasion_table",
    "loss",
    "maps",
    "residuals",
    "sensitivity",
    "shares",
    "simplex",
    "stable_region",
    "sweep_heatmap",
    "sweep_lines",
]
