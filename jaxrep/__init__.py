"""Indirect reciprocity under noisy, private assessment, in JAX."""

from ._model.checks import AccuracyWarning
from ._model.distribution import Distribution
from ._model.mixture import Mixture, total_variation
from ._model.model import Model
from ._model.norm import LEADING_EIGHT, SECOND_ORDER_NORMS, Norm

__version__ = "0.1.0"

__all__ = [
    "LEADING_EIGHT",
    "SECOND_ORDER_NORMS",
    "AccuracyWarning",
    "Distribution",
    "Mixture",
    "Model",
    "Norm",
    "total_variation",
]
