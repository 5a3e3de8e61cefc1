"""Joins the rows in the progress folder into the final netCDF file, a block at a time."""

from __future__ import annotations

import itertools
import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from dafw._experiments.progress_folder import ProgressFolder
from dafw._results import CheckpointFile, Key, Layout, block_outlines, unpack_blocks
from dafw._results.netcdf import COMPRESSION, write_dataset
from dafw._support import DafwError, LibraryLock, netCDF4, replacing, xr

GROUP = "checkpoints"


def _create(file: Any, layout: Layout, name: str, compress: bool) -> Any:
    variable = layout.variables[name]
    shape, options = layout.full_shape(variable), {}
    if compress:
        rows = [min(size, max(1, 2**15 // math.prod(shape[1:]))) for size in shape[:1]]
        options = COMPRESSION | {"chunksizes": (*[1] * len(layout.shape), *rows, *shape[1:]), "chunk_cache": 2**20}
    created = file.createVariable(name, "f8", (*layout.leading, *variable.dimensions), fill_value=np.nan, **options)
    created.setncatts(variable.attributes)
    return created


def write_result(
    layout: Layout, progress: ProgressFolder, failures: Mapping[Key, str], output: Path, compress: bool
) -> None:
    """Join the rows saved so far into `output`, with the last checkpoints in a group, so that the runs can go on."""
    for key in layout.runs():
        files = progress.row_files(key)
        if not progress.is_whole(key, files):
            raise DafwError(
                f"{layout.describe(key)}: some of its files in {progress.folder} have gone missing; "
                "--resume (resume=True) computes them again"
            )
        for path in files:
            for outline in block_outlines(CheckpointFile.read(path, header_only=True)):
                layout.declare(*outline)
    coordinates, small, attributes = layout.skeleton(failures)
    with replacing(output, progress.folder) as temporary:
        write_dataset(xr.Dataset(small, coordinates, attributes), temporary, compress)
        with LibraryLock(), netCDF4.Dataset(temporary, "a") as file:
            variables = {name: _create(file, layout, name, compress) for name in layout.variables}
            stored = [progress.manifest, *map(progress.checkpoint_path, layout.runs())]
            ends = np.cumsum([path.stat().st_size if path.exists() else 0 for path in stored])
            group = file.createGroup(GROUP)
            group.dafw_result_variables = json.dumps(list(variables))  # so that the loss of one shows
            group.createDimension("archive", len(ends))
            group.createDimension("byte", ends[-1])
            group.createVariable("end", "i8", ("archive",))[:] = ends
            content = group.createVariable("content", "u1", ("byte",), fill_value=False)
            for path, (start, end) in zip(stored, itertools.pairwise([0, *ends]), strict=True):
                if end > start:
                    content[start:end] = np.fromfile(path, np.uint8)
            for key in layout.runs():
                for path in progress.row_files(key):
                    for block in unpack_blocks(CheckpointFile.read(path)):
                        if block.values.size:
                            where, values = layout.place(key, block)
                            variables[block.name][where] = values
