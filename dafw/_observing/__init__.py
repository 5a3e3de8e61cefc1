"""Observations, their schedule and their likelihoods. It may import `_state` and below."""

from dafw._observing.clock import SECONDS, Clock, epoch_of
from dafw._observing.combined import Operator, is_biased, measurements, one_operator, ready
from dafw._observing.correlated import CorrelatedGaussian, ErrorSeries, correlated_parts, correlated_rows, sensors
from dafw._observing.gathered import Gathered
from dafw._observing.likelihoods import Gaussian, Likelihood, StudentT
from dafw._observing.observations import COLUMNS, Batch, Observations, columns_of, interpolate, selected
from dafw._observing.observer import Observer
from dafw._observing.placing import require_on_grid
from dafw._observing.schedule import Schedule
from dafw._observing.tracking import LOST_ADVICE, Tracking, degrees_of, lost_message, misfit, time_text
