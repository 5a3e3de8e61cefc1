"""The variables of one member, across its files, groups and pieces."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from dafw._offline.restarts.headers import NAMELESS, Contents, Header
from dafw._offline.restarts.pieces import Span, Spans, families, places_a_piece
from dafw._support import InputError, unknown_name

Box = tuple[slice, ...]


class Part(NamedTuple):
    """The `box` of a variable that one `file` holds. `own` is what is left of that part without its halo."""

    file: str
    box: Box
    own: Box


class Entry(NamedTuple):
    """A whole variable, which has this `path` in each of its files."""

    path: str
    header: Header
    parts: Sequence[Part]


class Catalogue(NamedTuple):
    """The variables by their names without a group, and the attributes of the first file."""

    entries: dict[str, Entry]
    attributes: dict[str, Any]


def short_name(path: str) -> str:
    """A variable's name without its group."""
    return path.rpartition("/")[2]


def catalogue_of(folder: Path, files: Mapping[str, Contents], fields: Sequence[str], names: Sequence[str]) -> Catalogue:
    """Where several variables have one name, it is the chosen field's, or else that of the first beside a field.

    Args:
        fields: the chosen variables, with or without their groups.
        names: of the dimensions, by position, or none.
    """
    domains = families(files, folder) if folder.is_dir() else [{name: {} for name in files}]
    found = [_entry(path, pieces, files, folder) for pieces in domains for path in files[next(iter(pieces))].variables]
    chosen = [_chosen(field, found, folder) for field in fields]
    homes = {_home(entry) for entry in chosen}
    entries: dict[str, Entry] = {}
    sizes: dict[str, int] = {}
    found = [*chosen, *sorted(found, key=lambda entry: _home(entry) not in homes)]
    for entry in _named_by_position(found, len(chosen), names, folder) if names else found:
        name, own = _with_own_dimensions(entry, sizes)
        entries.setdefault(name, own)
    for entry in chosen if not names else ():
        if any(name.startswith(NAMELESS) for name in entry.header.dimensions):
            raise InputError(
                f"{folder / entry.parts[0].file} does not name the dimensions of {entry.path}, whose shape is "
                f"{entry.header.shape}; name them in order, as with --dimensions x,y,z,slot"
            )
    attributes = files[found[0].parts[0].file].attributes if found else {}
    return Catalogue(entries, {name: value for name, value in attributes.items() if not places_a_piece(name)})


def _home(entry: Entry) -> tuple[str, str]:
    return entry.parts[0].file, entry.path.rpartition("/")[0]


def _entry(path: str, pieces: Mapping[str, Spans], files: Mapping[str, Contents], folder: Path) -> Entry:
    parts, wholes = [], {}
    for file, spans in pieces.items():
        header = files[file].variables[path]
        along = [spans.get(name, Span(0, size)) for name, size in zip(header.dimensions, header.shape, strict=True)]
        pairs = list(zip(along, header.shape, strict=True))
        box = tuple(slice(span.start, span.start + size) for span, size in pairs)
        parts.append(Part(file, box, tuple(slice(span.halo[0], size - span.halo[1]) for span, size in pairs)))
        wholes[tuple(span.size for span in along)] = file
    if len(wholes) > 1:
        raise InputError(f"the pieces {' and '.join(wholes.values())} of {folder} disagree on the shape of {path}")
    attributes = {name: value for name, value in header.attributes.items() if not places_a_piece(name)}
    return Entry(path, header._replace(shape=next(iter(wholes)), attributes=attributes), parts)


def _chosen(field: str, found: Sequence[Entry], folder: Path) -> Entry:
    matches = [entry for entry in found if entry.path == field.lstrip("/")]
    matches = matches or [entry for entry in found if short_name(entry.path) == field]
    if not matches:
        raise InputError(f"{folder}: {unknown_name('variable', field, {entry.path for entry in found})}")
    if len({entry.path for entry in matches}) > 1:
        raise InputError(f"{folder} has both {matches[0].path} and {matches[1].path}; name the group too")
    if len(matches) > 1:
        raise InputError(
            f"{field} is in both {folder / matches[0].parts[0].file} and {matches[1].parts[0].file}, which are not "
            "pieces of one grid; a member must hold each field once, and the tiles of a cube cannot be joined"
        )
    return matches[0]


def _with_own_dimensions(entry: Entry, sizes: dict[str, int]) -> tuple[str, Entry]:
    """Its name and itself. A dimension whose name is taken by one of another length gets its length as a suffix."""
    header, name = entry.header, short_name(entry.path)
    pairs = zip(header.dimensions, header.shape, strict=True)
    dimensions = tuple(own if sizes.setdefault(own, size) == size else f"{own}_{size}" for own, size in pairs)
    is_label = header.dimensions == (name,)
    return dimensions[0] if is_label else name, entry._replace(header=header._replace(dimensions=dimensions))


def _named_by_position(found: Sequence[Entry], chosen: int, names: Sequence[str], folder: Path) -> list[Entry]:
    """The entries with these names on their dimensions. The first `chosen` of them are fields."""
    if len(set(names)) < len(names) or not all(names):
        raise InputError(f"--dimensions needs a different name for each axis, unlike {','.join(names)}")
    shapes = [entry.header.shape for entry in found[:chosen] if len(entry.header.shape) == len(names)]
    if not shapes and all(len(entry.header.shape) < len(names) for entry in found[:chosen]):
        others = Counter(entry.header.shape for entry in found if len(entry.header.shape) == len(names))
        shapes = [shape for shape, _ in others.most_common(1)]
    if not shapes:
        known = "; ".join(f"{entry.path} has the shape {entry.header.shape}" for entry in found[: chosen or 3])
        raise InputError(f"--dimensions names {len(names)} axes, which fits no field of {folder}: {known}")
    sizes = dict(zip(names, shapes[0], strict=True))
    return [entry._replace(header=entry.header._replace(dimensions=_by_length(entry.header, sizes))) for entry in found]


def _by_length(header: Header, sizes: Mapping[str, int]) -> tuple[str, ...]:
    """Each dimension takes the first name of its length that is still free."""
    free, dimensions = dict(sizes), []
    for own, size in zip(header.dimensions, header.shape, strict=True):
        dimensions.append(next((name for name in free if free[name] == size), own))
        free.pop(dimensions[-1], None)
    return tuple(dimensions)
