"""Plugin-based data assimilation whose ensembles stay positive and keep their mass."""

from dafw import fields
from dafw._command.main import main
from dafw._components import Component, hookimpl, registered, use_plugin
from dafw._cycle.parts.truth import Twin
from dafw._cycle.passage import passage
from dafw._cycle.run import Run
from dafw._cycle.scenario import Scenario
from dafw._experiments.experiment import run_experiment
from dafw._experiments.loading import load_experiment
from dafw._interfaces import Analysis, Filter, FunctionModel, Jitterer, Metric, Problem, ProgramModel, Record, Resampler
from dafw._interfaces.filters import reach_of
from dafw._interfaces.models import ForwardModel, Limiter, NoiseModel, Parameters
from dafw._interfaces.unwhitened import Unwhitened
from dafw._observing import Batch, CorrelatedGaussian, Gaussian, Likelihood, Observations, StudentT
from dafw._observing.skewed import LogNormalError, TruncatedNormalError
from dafw._observing.units import convert_units
from dafw._offline.entry import analyse
from dafw._reading.formats.entry import read_observations
from dafw._reading.formats.format import DataFile, Format
from dafw._results import Finding, animate, compare, diagnose, plot, save, summarise
from dafw._state import Axis, Ensemble, LogNormal, Normal, Prior, Sample, Space, Uniform, Variable, Weights, Window
from dafw._state.space import Field
from dafw._support.arrays import Array, Indices
from dafw._support.compiling import compiled
from dafw._support.errors import DafwError, DafwWarning, InputError, InvariantError, NumericalError
from dafw._support.memory import require_memory
from dafw._support.threads import set_threads, thread_count

__all__ = [
    "Scenario", "Twin", "load_experiment", "run_experiment", "Run", "passage", "analyse", "set_threads", "main",
    "save", "summarise", "compare", "diagnose", "Finding", "plot", "animate",
    "Observations", "read_observations", "Format", "DataFile",
    "Gaussian", "CorrelatedGaussian", "StudentT", "LogNormalError", "TruncatedNormalError",
    "Normal", "LogNormal", "Uniform",
    "ForwardModel", "NoiseModel", "Limiter", "Filter", "Resampler", "Jitterer", "Metric",
    "Component", "Likelihood", "Prior", "FunctionModel", "ProgramModel",
    "Space", "Axis", "Variable", "Window", "Ensemble", "Weights", "Problem", "Record", "Batch", "Analysis", "Sample",
    "Field", "Unwhitened", "Array", "Indices", "Parameters",
    "hookimpl", "use_plugin", "registered", "fields", "compiled", "thread_count", "require_memory",
    "convert_units", "reach_of",
    "DafwError", "InputError", "NumericalError", "InvariantError", "DafwWarning",
]  # fmt: skip

__version__ = "0.3.0"
