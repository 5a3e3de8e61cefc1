"""Lays a channel's fields out as the rows that its kernel reads."""

from typing import NamedTuple

import numpy as np

import dafw
from dafw import Array
from dafw_transport._kernels import channel_kernel as kernel
from dafw_transport._machinery.buffers import aligned_zeros, padded_length


class Fields(NamedTuple):
    """Each is (member or 1, cell), but for the discharge, which is on the faces. Dead zones may be absent."""

    discharge: Array
    lateral: Array  # the water that enters from the side, or leaves with its tracer, but for tributaries
    area: Array
    dispersion: Array
    decay: Array
    storage: Array | None
    exchange: Array | None


class Geometry(NamedTuple):
    """The kernel's `rows` (member or 1, row, padded cell), the state's volumes, and the mass that side water brings."""

    rows: Array
    volumes: Array
    supply: Array


def overlaps(faces: Array, reaches: Array) -> Array:
    """The share of each cell that lies in each reach, (reach, cell). So no reach's length depends on the grid."""
    edges = np.concatenate([faces[:1], reaches, faces[-1:]])
    below = ((edges[:, None] - faces[:-1]) / np.diff(faces)).clip(0, 1)
    return np.asarray(below[1:] - below[:-1])


def _on_faces(values: Array) -> Array:
    return np.hstack([values[:, :1], (values[:, 1:] + values[:, :-1]) / 2, values[:, -1:]])


def laid_out(axis: dafw.Axis, fields: Fields, side: Array, fixed_ends: list[bool]) -> Geometry:
    """`side` is the concentration of the water that enters from the side."""
    widths, lateral = axis.widths[None], fields.lateral
    volumes, mixing = fields.area * widths, _on_faces(fields.area * fields.dispersion) / _on_faces(widths)
    mixing[:, [0, -1]] *= 2 * np.array(fixed_ends)  # half a cell away
    supply = lateral.clip(0) * side
    rows = {
        kernel.DISCHARGE: fields.discharge,
        kernel.FACE_AREA: _on_faces(fields.area),
        kernel.EXCHANGE: mixing,
        kernel.PER_VOLUME: 1 / volumes,
        kernel.SUPPLY: supply,
        kernel.WITHDRAWAL: (-lateral).clip(0),
        kernel.DECAY: volumes * fields.decay,
    }
    if fields.storage is not None and fields.exchange is not None:
        rows |= {
            kernel.STORAGE_RATIO: fields.storage,
            kernel.STORAGE_RATE: fields.exchange * (1 + 1 / fields.storage),
            kernel.STORAGE_DECAY: fields.decay,
            kernel.STORAGE_VOLUME: volumes * fields.storage,
        }
        volumes = np.hstack(np.broadcast_arrays(volumes, rows[kernel.STORAGE_VOLUME]))
    shape = max(map(len, rows.values())), len(rows), padded_length(kernel.FIRST + axis.size)
    table, stop = aligned_zeros(int(np.prod(shape))).reshape(shape), kernel.FIRST + axis.size
    for row, values in rows.items():
        table[:, row, stop - values.shape[1] : stop] = values
    return Geometry(table, volumes[0] if len(volumes) == 1 else volumes, supply.sum(axis=1))
