"""Indirect reciprocity under noisy, private assessment, in JAX."""

import importlib as _importlib
import inspect as _inspect
import typing as _typing

from . import mechanisms
from ._base.checks import AccuracyWarning, NotDescribed, UnsettledWarning
from ._device.backend import standard_promotion as _standard_promotion
from ._device.cache import cache_compiled_code
from ._errors.average import Average, average
from ._evolution.best_response import BestResponse, best_response
from ._evolution.fixation import fixation
from ._evolution.fixation_result import Fixation
from ._evolution.imitate import Imitation, ImitationSeries, ImitationState, imitate
from ._evolution.in_groups import in_groups
from ._evolution.integration import Trajectory
from ._evolution.invasion import invasion, invasion_fitness
from ._evolution.refine import refine
from ._evolution.replicator import PhasePortrait, phase_portrait, replicator
from ._evolution.stable_range import StableRange, stable_range
from ._fitting.fit_averages import AveragesFit, fit_averages
from ._fitting.fit_decisions import DecisionsFit, fit_decisions
from ._fitting.fit_mixture import Comparison, MixtureFit, compare, fit_mixture
from ._fitting.fit_model import ModelFit, fit_model
from ._fitting.least_squares import Simulated
from ._fitting.log_likelihood import log_likelihood
from ._fitting.rank_norms import rank_norms
from ._model.decisions import Decisions
from ._model.distribution import Distribution, Mixture, total_variation
from ._model.model import Model
from ._norms import LEADING_EIGHT, SECOND_ORDER_NORMS, Norm
from ._readers.decisions import read_decisions
from ._readers.histogram import read_histogram
from ._readers.image import read_image
from ._readers.network import read_graph
from ._simulation.arguments import bytes_needed
from ._simulation.game import Act, Game, init, step
from ._simulation.observables import balance, reciprocity
from ._simulation.play import play
from ._simulation.recovery import Recovery, recovery
from ._simulation.run import Run, Series, State
from ._simulation.simulate import simulate, simulate_until
from ._simulation.simulate_counts import CountsRun, simulate_counts
from ._slopes.expect import Expectation, Sensitivity, expect, sensitivity
from ._step.mechanism import Mechanism
from ._storage.runs import load_run, save_run
from ._sweep.sweep import sweep
from ._theory.chances import cooperation
from ._theory.closed_form import closed_form
from ._theory.equilibrium import equilibrium, relaxation_time
from ._theory.evolve import evolve
from ._theory.mean_field import MeanField, mean_field
from ._theory.solvers import Exact, Grid

if _typing.TYPE_CHECKING:
    from . import plot as plot

__version__ = "0.4.0"

__all__ = [
    "LEADING_EIGHT",
    "SECOND_ORDER_NORMS",
    "AccuracyWarning",
    "Act",
    "Average",
    "AveragesFit",
    "BestResponse",
    "Comparison",
    "CountsRun",
    "Decisions",
    "DecisionsFit",
    "Distribution",
    "Exact",
    "Expectation",
    "Fixation",
    "Game",
    "Grid",
    "Imitation",
    "ImitationSeries",
    "ImitationState",
    "MeanField",
    "Mechanism",
    "Mixture",
    "MixtureFit",
    "Model",
    "ModelFit",
    "Norm",
    "NotDescribed",
    "PhasePortrait",
    "Recovery",
    "Run",
    "Sensitivity",
    "Series",
    "Simulated",
    "StableRange",
    "State",
    "Trajectory",
    "UnsettledWarning",
    "average",
    "balance",
    "best_response",
    "bytes_needed",
    "cache_compiled_code",
    "closed_form",
    "compare",
    "cooperation",
    "equilibrium",
    "evolve",
    "expect",
    "fit_averages",
    "fit_decisions",
    "fit_mixture",
    "fit_model",
    "fixation",
    "imitate",
    "in_groups",
    "init",
    "invasion",
    "invasion_fitness",
    "load_run",
    "log_likelihood",
    "mean_field",
    "mechanisms",
    "phase_portrait",
    "play",
    "rank_norms",
    "read_decisions",
    "read_graph",
    "read_histogram",
    "read_image",
    "reciprocity",
    "recovery",
    "refine",
    "relaxation_time",
    "replicator",
    "save_run",
    "sensitivity",
    "simulate",
    "simulate_counts",
    "simulate_until",
    "stable_range",
    "step",
    "sweep",
    "total_variation",
]

# Every public function also works under JAX's strict modes of broadcasting and promotion.
for _name in __all__:
    if _inspect.isfunction(_function := globals()[_name]):
        globals()[_name] = _standard_promotion(_function)
        globals()[_name].__module__ = __name__


def __getattr__(name: str) -> object:
    # Loaded on first use, because matplotlib is slow to import.
    if name == "plot":
        return _importlib.import_module(".plot", __name__)
    raise AttributeError(f"module 'jaxrep' has no attribute {name!r}")
