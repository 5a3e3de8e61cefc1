"""Finds the column that a name means."""

import functools
import itertools
import re
import unicodedata
from collections.abc import Callable, Sequence

from dafw._reading.tables.options import Options, option
from dafw._reading.tables.table import listed, quoted
from dafw._reading.tables.zones import ABBREVIATIONS
from dafw._support import InputError

WHOLE_TIMES = ("datetime", "date time", "date and time", "timestamp", "time stamp")
_ZONE_AT_END = re.compile(rf" (utc|gmt|local|lst|{'|'.join(ABBREVIATIONS).lower()})( ?-?\d+)*$")
_ROLES = ("time", "x", "y", "value", "sigma", "station")


def folded(name: str) -> str:
    """A name without its letter case, padding and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def words(name: str) -> str:
    """A folded name without its punctuation."""
    return " ".join(re.findall(r"(?:(?<!\w)-(?=\d))?(?:\d\.\d|[^\W_])+", folded(name)))


@functools.lru_cache(1024)
def stem(name: str) -> str:
    """The words of a name before its unit, as in 'Time (h)', 'x [km]' or 'Water Temp, °C'."""
    return words(re.split(r"[(\[]|,(?!\d)", name, maxsplit=1)[0]) or folded(name)


def time_stem(name: str) -> str:
    """The stem without a zone, as in 'time PST'."""
    return _ZONE_AT_END.sub("", stem(name))


def matches(wanted: str, names: Sequence[str]) -> list[int]:
    """The positions of the names that match a user's name most closely."""
    plain, own = folded(wanted), words(wanted)
    tests: list[Callable[[str], bool]] = [
        lambda name: name == wanted,
        lambda name: folded(name) == plain,
        lambda name: bool(own) and own in (words(name), stem(name)),
        lambda name: bool(own) and f" {own} " in f" {words(name)} ",
    ]
    for test in tests[:2] if re.fullmatch(r"#\d+", plain) else tests:
        if found := [position for position, name in enumerate(names) if test(name)]:
            return found
    return []


def default_matches(role: str, names: Sequence[str]) -> list[int]:
    """The positions of a role's default name. Nobody asked for it, so a part will not do: 'sigma_t' is no 'sigma'."""
    wanted_names = ("time", *WHOLE_TIMES, "date") if role == "time" else (role,)
    forms: tuple[Callable[[str], str], ...] = (folded, stem)
    zoned = [(name, time_stem) for name in wanted_names if role == "time"]
    for wanted, form in [*itertools.product(wanted_names, forms), *zoned]:
        if found := [position for position, name in enumerate(names) if form(name) == wanted]:
            return found
    return []


def not_found(role: str, wanted: str, names: Sequence[str], kind: str = "column") -> InputError:
    """The error for a name that is not there."""
    advice = f"Name the right one with {option(role)}"
    if role in ("x", "sigma") and re.fullmatch(r"[-+\d.eE]+", wanted):
        advice = f"Give a constant with {option('places' if role == 'x' else 'absolute_error')}"
    elif role == "value":
        advice += f", or, if each station has its own {kind}, give their places with {option('places')}"
    found = listed((quoted(name) for name in names if name), 60)
    return InputError(f"there is no {kind} {quoted(wanted)}. Found: {found}. {advice}")


def find(role: str, wanted: str | None, names: Sequence[str], kind: str = "column") -> int | None:
    """The position of the name that the user gave, or else of the role's default name if that is there."""
    found = default_matches(role, names) if wanted is None else matches(wanted, names)
    if len(found) > 1:
        choices = listed(f"{quoted(names[position])} (#{position + 1})" for position in found)
        raise InputError(
            f"{quoted(wanted or role)} could mean any of {choices}. "
            f"Give {option(role)} the whole name, or a position such as '#{found[0] + 1}'"
        )
    if found or wanted is None:
        return found[0] if found else None
    if re.fullmatch(r"#\d{1,9}", wanted) and 1 <= int(wanted[1:]) <= len(names):
        return int(wanted[1:]) - 1
    raise not_found(role, wanted, names, kind)


def header_score(cells: Sequence[str], options: Options) -> int:
    """How many of the wanted columns a row of text names."""
    names = [cell for cell in cells if re.search(r"[^\W\d]", cell)]
    if not names:
        return 0
    score = len({stem(name) for name in names} & {stem(station) for station in options.stations})
    for role in _ROLES:
        given = getattr(options, role)
        if not given:
            score += bool(default_matches(role, names))
        else:
            score += sum(bool(matches(wanted, names)) for wanted in ([given] if isinstance(given, str) else given))
    return score
