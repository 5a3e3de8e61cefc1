"""Finds the files that are pieces of one domain, each written by one processor, and where each piece lies."""

from __future__ import annotations

import itertools
import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dafw._offline.restarts.headers import Contents
from dafw._support import InputError

_NUMBER = re.compile(r"\d+(?=(\.nc4?|\.h5)?$)")  # of a piece, in its name
_NEMO_AXES = (r"(x|lon)(_\w+)?", r"(y|lat)(_\w+)?")


class Span(NamedTuple):
    """Where a piece begins along a dimension of the whole `size`, and how many cells at each end are a halo."""

    start: int
    size: int
    halo: tuple[int, int] = (0, 0)


Spans = dict[str, Span]
"""By dimension. A file that is no piece has none."""


def places_a_piece(attribute: str) -> bool:
    """Whether it describes one piece, and would be untrue of the joined whole."""
    return attribute.startswith("DOMAIN_") or attribute in ("domain_decomposition", "NumFilesInSet")


def _sizes(contents: Contents) -> dict[str, int]:
    headers = contents.variables.values()
    return {name: size for header in headers for name, size in zip(header.dimensions, header.shape, strict=True)}


def _of_nemo(contents: Contents) -> Spans:
    names = ("position_first", "size_global", "halo_size_start", "halo_size_end")
    first, whole, before, after = (np.ravel(contents.attributes.get(f"DOMAIN_{name}", [0, 0])) for name in names)
    return {
        name: Span(int(first[axis]) - 1, int(whole[axis]), (int(before[axis]), int(after[axis])))
        for name in _sizes(contents)
        for axis, pattern in enumerate(_NEMO_AXES)
        if re.fullmatch(pattern, name)
    }


def _of_fms(contents: Contents) -> Spans:
    spans = {}
    for name, header in contents.variables.items():
        if "domain_decomposition" in header.attributes:
            first, last, own, _ = map(int, header.attributes["domain_decomposition"])
            spans[name] = Span(own - first, last - first + 1)
    return spans


def spans_of(contents: Contents, path: Path) -> Spans:
    """By the attributes of NEMO, or those of the FMS library, which MOM6 uses."""
    try:
        spans = _of_nemo(contents) if "DOMAIN_position_first" in contents.attributes else _of_fms(contents)
    except (IndexError, TypeError, ValueError):
        raise InputError(f"the attributes that place the piece {path} are not lists of whole numbers") from None
    for name, size in _sizes(contents).items():
        if name in spans and not 0 <= spans[name].start <= spans[name].size - size:
            raise InputError(f"the attributes of the piece {path} put it outside its domain, along {name}")
    return spans


def families(files: Mapping[str, Contents], folder: Path) -> list[dict[str, Spans]]:
    """The files by domain. Its pieces differ only in the last number of their names, and must all be there."""
    found: dict[str, dict[str, Spans]] = {}
    for name, contents in files.items():
        spans = spans_of(contents, folder / name)
        pattern = _NUMBER.sub("*", name, count=1) if spans else name
        found.setdefault(pattern, {})[name] = spans
    for pattern, pieces in found.items():
        _require_all(pieces, files, folder / pattern)
    return list(found.values())


def _require_all(pieces: Mapping[str, Spans], files: Mapping[str, Contents], pattern: Path) -> None:
    first = next(iter(pieces))
    if not pieces[first]:
        return
    owners: dict[tuple[int, ...], str] = {}
    for name, spans in pieces.items():
        place = tuple(span.start for _, span in sorted(spans.items()))
        if owners.setdefault(place, name) != name:
            raise InputError(f"the pieces {owners[place]} and {name} of {pattern} lie in the same place")
        if files[name].variables.keys() != files[first].variables.keys():
            raise InputError(f"the pieces {first} and {name} of {pattern} hold different variables")
    _require_counted(pieces, files[first].attributes, pattern)


def _require_counted(pieces: Collection[str], attributes: Mapping[str, Any], pattern: Path) -> None:
    """Refuse fewer pieces than the attributes count, or, if they do not, a gap in the pieces' numbers."""
    numbers = {int(found[0]) for found in map(_NUMBER.search, pieces) if found} or {0}
    counted = attributes.get("DOMAIN_number_total", attributes.get("NumFilesInSet"))
    lowest = min(numbers) if counted is None else 0
    total = max(numbers) - lowest + 1 if counted is None else int(counted)
    if total > len(pieces):
        absent = next(number for number in itertools.count(lowest) if number not in numbers)
        raise InputError(f"{pattern} has {len(pieces)} of its {total} pieces; the piece numbered {absent} is missing")
