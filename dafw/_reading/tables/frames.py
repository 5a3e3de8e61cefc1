"""Takes the columns of a DataFrame."""

import pandas as pd

from dafw._reading.tables.names import default_matches
from dafw._reading.tables.table import MOST_CELLS, Column, Table, as_text, require_size
from dafw._reading.tables.zones import is_known


def read_frame(frame: pd.DataFrame) -> Table:
    """The columns of `frame`, and those levels of its index that have a name or hold calendar times."""
    require_size(frame.size, MOST_CELLS, "cells")
    named = [
        (" ".join(map(as_text, name)).strip() if isinstance(name, tuple) else as_text(name), values)
        for name, values in frame.items()
    ]
    names = [name for name, _ in named]
    for level, name in enumerate(frame.index.names):
        values = frame.index.get_level_values(level)
        if name is None and isinstance(values, pd.DatetimeIndex) and not default_matches("time", names):
            name = "time"
        if name is not None and as_text(name) not in names:
            named.append((as_text(name), pd.Series(values)))

    def row(index: int) -> str:
        return f"row {frame.index[index]}"

    def column(name: str, values: pd.Series) -> Column:
        if isinstance(values.dtype, pd.DatetimeTZDtype):
            zone = str(values.dt.tz) if is_known(str(values.dt.tz)) else "UTC"
            return Column(name, values.dt.tz_convert(None).to_numpy(), row, time_zone=zone)
        return Column(name, values.to_numpy(), row)

    return Table([column(name, values) for name, values in named])
