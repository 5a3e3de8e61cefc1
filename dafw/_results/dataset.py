"""Makes a dataset of variables that are known to fit together."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from typing import Any

from dafw._support import xr


def dataset_of(variables: dict[str, Any], coordinates: Mapping[str, Any], attributes: dict[str, Any]) -> xr.Dataset:
    """What `xr.Dataset` makes of these, without the merging and copying that a short run would notice.

    `variables` are xarray's, and each coordinate is (dimensions, values, attributes).
    """
    labels: dict[Any, Any] = {name: xr.Variable(*parts) for name, parts in coordinates.items()}
    indexes: dict[Any, Any] = {}
    for name, (dimensions, values, _) in coordinates.items():
        if dimensions == (name,):
            indexes[name] = xr.indexes.PandasIndex(values, name)
            labels |= indexes[name].create_variables({name: labels[name]})
    if variables.keys().isdisjoint(labels):  # otherwise xarray must refuse them
        with contextlib.suppress(AttributeError, TypeError):  # it does not promise to keep this short cut
            return xr.Dataset._construct_direct(variables | labels, set(labels), attrs=attributes, indexes=indexes)
    return xr.Dataset(variables, coordinates, attributes)
