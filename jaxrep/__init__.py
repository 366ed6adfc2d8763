"""Indirect reciprocity under noisy, private assessment, in JAX."""

from ._fitting.compare import Comparison, compare
from ._fitting.mixture import MixtureFit, fit_mixture
from ._fitting.model import ModelFit, fit_model
from ._fitting.ranking import rank_norms
from ._model.checks import AccuracyWarning
from ._model.distribution import Distribution
from ._model.mixture import Mixture, total_variation
from ._model.model import Model
from ._model.norm import LEADING_EIGHT, SECOND_ORDER_NORMS, Norm
from ._simulation.counts import CountsRun, simulate_counts
from ._simulation.run import Run, Series, State
from ._simulation.simulate import simulate
from ._theory.chances import cooperation
from ._theory.closed_form import closed_form
from ._theory.equilibrium import equilibrium, relaxation_time
from ._theory.evolve import evolve
from ._theory.solvers import Exact, Grid

__version__ = "0.1.0"

__all__ = ["Comparison", "compare", "MixtureFit", "fit_mixture", "ModelFit", "fit_model", "rank_norms", "AccuracyWarning", "Distribution", "Mixture", "total_variation", "Model", "LEADING_EIGHT", "SECOND_ORDER_NORMS", "Norm", "CountsRun", "simulate_counts", "Run", "Series", "State", "simulate", "cooperation", "closed_form", "equilibrium", "relaxation_time", "evolve", "Exact", "Grid", ]
