"""The layout, files, summaries, diagnosis and pictures of results. It may import `_interfaces` and below."""

from dafw._results.checkpoint_file import CheckpointFile, block_outlines, pack_blocks, unpack_blocks
from dafw._results.description import (
    QUANTILES,
    Description,
    ResultVariable,
    RowBlock,
    joined,
    observed_units,
    recorded_values,
    variables_of,
)
from dafw._results.diagnosis import Finding, diagnose, examined
from dafw._results.export import export, narrowed
from dafw._results.labels import Labelled
from dafw._results.layout import Key, Layout, assemble
from dafw._results.names import check_experiment_names
from dafw._results.netcdf import open_result, opened_result, save
from dafw._results.plots.animation import animate
from dafw._results.plots.plotting import KINDS, plot
from dafw._results.summary import compare, summarise, warn_of_unlike_cases, warn_of_unlike_sweeps
from dafw._results.symptoms import desroziers_products
