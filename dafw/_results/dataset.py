"""Makes a dataset of variables that are known to fit together."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from dafw._support import xr


def dataset_of(variables: dict[str, Any], coordinates: Mapping[str, Any], attributes: dict[str, Any]) -> xr.Dataset:
    """What `xr.Dataset` makes of these, without the merging and copying that would be 4% of a short run.

    `variables` are xarray's, and each coordinate is (dimensions, values, attributes).
    """
    labels: dict[Any, Any] = {name: xr.Variable(*parts) for name, parts in coordinates.items()}
    indexes: dict[Any, Any] = {}
    for name, (dimensions, values, _) in coordinates.items():
        if dimensions == (name,):
            indexes[name] = xr.indexes.PandasIndex(values, name)
            labels |= indexes[name].create_variables({name: labels[name]})
    try:
        return xr.Dataset._construct_direct(variables | labels, set(labels), attrs=attributes, indexes=indexes)
    except (AttributeError, TypeError):  # xarray does not promise to keep that short cut
        return xr.Dataset(variables, coordinates, attributes)
