"""Spaces, windows, weights, ensembles, priors and invariants. It may import `_grids` and the layers below it."""

from dafw._grids import Axis, OffGrid
from dafw._state.ensemble import Ensemble, Late, Replay, carried, carrying, own_copy, weighed
from dafw._state.invariants import Watch
from dafw._state.priors import LogNormal, Normal, Prior, Uniform, latent_size, parameter_values
from dafw._state.regridding import regrid
from dafw._state.sample import MeasuredSample, Sample
from dafw._state.space import Field, Space, coordinates_in, frame_of, geometry_of
from dafw._state.variable import Variable
from dafw._state.weights import Weights
from dafw._state.window import Window
