"""Says how much of the disk a result will take, before it is computed."""

import logging
import math
import shutil
import warnings
from pathlib import Path

from dafw._results import Layout, ResultVariable
from dafw._results.names import recorded_variables
from dafw._support import DafwWarning, InputError

_LARGE = 10**8  # bytes
_COLUMNS = 6  # about how many the table of observations has, as it is stored
_SERIES = 20  # about how many scores and diagnostics a field has at each time


def result_bytes(layout: Layout) -> float:
    """About the size of the file with no compression, in which every run is padded to the largest."""
    variables: dict[str, ResultVariable] = {}
    fields, for_resuming = 1, 0
    for run in layout.descriptions.values():
        variables |= {name: item for name, item in recorded_variables(run).items() if item.dimensions != ("time",)}
        carried = run.members * run.space.size * (1 + run.lag)
        for_resuming += _COLUMNS * len(run.schedule.table) + layout.shape[1] * carried
        fields = max(fields, len(run.space.fields))
    values = sum(math.prod(layout.full_shape(variable)) for variable in variables.values())
    values += _SERIES * fields * len(layout.coordinates["time"][0])
    return 8.0 * (math.prod(layout.shape) * values + for_resuming)


def _in_words(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:,.3g} MB"


def _options(layout: Layout, compress: bool) -> str:
    """Those that would make the file smaller."""
    members = any(run.keep == "members" for run in layout.descriptions.values())
    return " or ".join(["--keep summaries"] * members + ["--keep-every N"] + ["--compress"] * (not compress))


def check_disk(layout: Layout, target: Path, *, rows: float, compress: bool, resume: bool) -> None:
    """Log the size of a large result, and warn or refuse if the disk cannot hold it.

    `rows` is about the number of bytes in the progress folder, which stays until the file is whole.
    """
    size, free = result_bytes(layout), shutil.disk_usage(target.parent).free
    earlier = target.stat().st_size if resume and target.exists() else 0  # its times may not be in the layout yet
    rows, size = max(min(rows, size), earlier), max(size, earlier)
    advice = f"{_options(layout, compress)} makes it smaller"
    bound = "at most" if compress else "about"
    needs = f"{target.name} needs {bound} {_in_words(size)}, and {_in_words(rows)} more while it is being written"
    if rows > free and not resume:
        raise InputError(f"{needs}, but the disk has {_in_words(free)} free; {advice}")
    saved = sum(path.stat().st_size for path in target.with_name(f"{target.name}.parts").glob("run-*/*"))
    if size + rows > free + saved:
        warnings.warn(f"{needs}, but the disk has {_in_words(free)} free; {advice}", DafwWarning, stacklevel=3)
    elif size >= _LARGE:
        logging.getLogger("dafw").info("%s; %s", needs, advice)
