"""The seven interfaces, what a filter is handed, and adapters for models. It may import `_observing` and below."""

from dafw._interfaces.adapters import FunctionModel
from dafw._interfaces.filters import Analysis, Filter, Jitterer, Resampler, reach_of
from dafw._interfaces.metric import Metric
from dafw._interfaces.models import ForwardModel, Limiter, NoiseModel, Parameters
from dafw._interfaces.physics import ERROR_SCALE, FLOWS, Physics
from dafw._interfaces.problem import Problem, Scene
from dafw._interfaces.programs.model import ProgramModel
from dafw._interfaces.propagator import Advance, Propagator, noise_shape_of
from dafw._interfaces.record import Record, Stop
from dafw._interfaces.unwhitened import Unwhitened, state_of_age
