"""Indirect reciprocity under noisy, private assessment, in JAX."""

import importlib as _importlib
import inspect as _inspect
import typing as _typing

from . import mechanisms
from ._base.checks import AccuracyWarning, NotDescribed, UnsettledWarning
from ._device.backend import standard_promotion as _standard_promotion
from ._device.cache import cache_compiled_code
from ._evolution.dynamics.in_groups import in_groups
from ._evolution.dynamics.phase_portrait import PhasePortrait, phase_portrait
from ._evolution.dynamics.replicator import replicator
from ._evolution.dynamics.trajectory import Trajectory
from ._evolution.fixation.fixation import fixation
from ._evolution.fixation.result import Fixation
from ._evolution.imitation.imitate import imitate
from ._evolution.imitation.result import Imitation, ImitationSeries, ImitationState
from ._evolution.invasion.best_response import BestResponse, best_response
from ._evolution.invasion.invasion import invasion, invasion_fitness
from ._evolution.invasion.stable_range import StableRange, stable_range
from ._fitting.compare import Comparison, compare
from ._fitting.fit_averages import AveragesFit, fit_averages
from ._fitting.fit_mixture import MixtureFit, fit_mixture
from ._fitting.fit_model import ModelFit, fit_model
from ._fitting.rank_norms import rank_norms
from ._fitting.simulated import Simulated
from ._model.distribution import Distribution
from ._model.mixture import Mixture, total_variation
from ._model.model import Model
from ._norms.names import LEADING_EIGHT, SECOND_ORDER_NORMS
from ._norms.norm import Norm
from ._readers.histogram import read_histogram
from ._readers.image import read_image
from ._readers.network import read_graph
from ._simulation.arguments import bytes_needed
from ._simulation.observables import balance, reciprocity
from ._simulation.recovery import Recovery, recovery
from ._simulation.run import Run, Series, State
from ._simulation.simulate import simulate
from ._simulation.simulate_counts import CountsRun, simulate_counts
from ._simulation.simulate_until import simulate_until
from ._slopes.expect import Expectation, expect
from ._slopes.sensitivity import Sensitivity, sensitivity
from ._step.mechanism import Mechanism
from ._storage.runs import load_run, save_run
from ._sweep.sweep import sweep
from ._theory.chances import cooperation
from ._theory.closed_form import closed_form
from ._theory.equilibrium import equilibrium, relaxation_time
from ._theory.evolve import evolve
from ._theory.mean_field.mean_field import MeanField, mean_field
from ._theory.solvers import Exact, Grid

if _typing.TYPE_CHECKING:
    from . import plot as plot

__version__ = "0.3.0"

__all__ = [
    "LEADING_EIGHT",
    "SECOND_ORDER_NORMS",
    "AccuracyWarning",
    "AveragesFit",
    "BestResponse",
    "Comparison",
    "CountsRun",
    "Distribution",
    "Exact",
    "Expectation",
    "Fixation",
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
    "fit_mixture",
    "fit_model",
    "fixation",
    "imitate",
    "in_groups",
    "invasion",
    "invasion_fitness",
    "load_run",
    "mean_field",
    "mechanisms",
    "phase_portrait",
    "rank_norms",
    "read_graph",
    "read_histogram",
    "read_image",
    "reciprocity",
    "recovery",
    "relaxation_time",
    "replicator",
    "save_run",
    "sensitivity",
    "simulate",
    "simulate_counts",
    "simulate_until",
    "stable_range",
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
