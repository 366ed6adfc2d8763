"""Figures. Each function draws on `ax`, or on a new figure, and returns the axes."""

from ._evolution import abundances, invasion_table, shares, simplex, stable_region
from ._fits import fit, loss, residuals
from ._reputation import course, histogram, image, maps
from ._slopes import sensitivity
from ._sweeps import sweep_heatmap, sweep_lines

__all__ = [
    "abundances",
    "course",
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
