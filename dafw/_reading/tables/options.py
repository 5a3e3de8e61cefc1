"""What the user said about a file, checked before the file is opened."""

import math
import re
from collections.abc import Iterable, Mapping
from typing import Any

import attrs
from attrs.converters import optional

from dafw._support import InputError

Place = tuple[float, ...]
DATE_ORDERS = ("dmy", "mdy", "ymd")
_SEPARATOR_WORDS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


def option(keyword: str) -> str:
    """An option as both the command line and Python spell it."""
    flag = "place" if keyword == "places" else keyword.replace("_", "-")
    return f"--{flag} ({keyword}= in Python)"


def _texts(given: Any) -> tuple[str, ...]:
    if given is None:
        return ()
    return tuple(map(str, given)) if isinstance(given, Iterable) and not isinstance(given, str) else (str(given),)


def _place(given: Any) -> Place:
    try:
        place = tuple(map(float, _texts(given)))
    except ValueError:
        place = ()
    if len(place) not in (1, 2, 3) or not all(map(math.isfinite, place)):
        raise InputError(f"a place in {option('places')} is finite numbers, for x and any y and z, not {given!r}")
    return place


def _places(given: Any) -> dict[str, Place] | Place:
    if not hasattr(given, "items"):
        return _place(given)
    places = {str(name): _place(place) for name, place in given.items()}
    if len({len(place) for place in places.values()}) != 1:
        raise InputError(f"{option('places')} needs an x for each station, or an x and a y for each")
    return places


def _variable(given: Any) -> dict[str, str] | str:
    return {str(a): str(b) for a, b in given.items()} if isinstance(given, Mapping) else str(given)


def _choices(given: Any) -> dict[str, tuple[str, ...]]:
    if not isinstance(given or {}, Mapping):
        raise InputError(f"where and drop map columns to their contents, as in {{'flag': ['e']}}, unlike {given!r}")
    return {str(name): _texts(cells) for name, cells in (given or {}).items()}


def _separator(given: Any) -> str | None:
    return None if given is None else _SEPARATOR_WORDS.get(str(given).lower(), str(given))


def _order(given: Any) -> str | None:
    return None if given is None else str(given).lower()


@attrs.frozen(kw_only=True)
class Options:
    """The keywords of `read_observations`."""

    time: tuple[str, ...] = attrs.field(default=None, converter=_texts)
    x: str | None = attrs.field(default=None, converter=optional(str))
    y: str | None = attrs.field(default=None, converter=optional(str))
    value: tuple[str, ...] = attrs.field(default=None, converter=_texts)
    sigma: str | None = attrs.field(default=None, converter=optional(str))
    station: str | None = attrs.field(default=None, converter=optional(str))
    places: dict[str, Place] | Place | None = attrs.field(default=None, converter=optional(_places))
    absolute_error: float | None = None
    relative_error: float | None = None
    missing: tuple[str, ...] = attrs.field(default=None, converter=_texts)
    date_order: str | None = attrs.field(default=None, converter=_order)
    date_format: str | None = attrs.field(default=None, converter=optional(str))
    time_zone: str | None = attrs.field(default=None, converter=optional(str))
    encoding: str | None = attrs.field(default=None, converter=optional(str))
    separator: str | None = attrs.field(default=None, converter=_separator)
    decimal: str | None = attrs.field(default=None, converter=optional(str))
    sheet: str | None = attrs.field(default=None, converter=optional(str))
    z: str | None = attrs.field(default=None, converter=optional(str))
    variable: dict[str, str] | str | None = attrs.field(default=None, converter=optional(_variable))
    format: Any = None
    where: dict[str, tuple[str, ...]] = attrs.field(default=None, converter=_choices)
    drop: dict[str, tuple[str, ...]] = attrs.field(default=None, converter=_choices)
    units: str | None = attrs.field(default=None, converter=optional(str))
    kind: str | None = attrs.field(default=None, converter=optional(str))
    for_analysis: bool = False
    """Whether the table serves one analysis. It may then lack times, and its rows keep their numbers in the source."""

    def __attrs_post_init__(self) -> None:
        for keyword in ("absolute_error", "relative_error"):
            size = getattr(self, keyword)
            try:
                self._require(keyword, size is None or 0 <= size < math.inf, "a finite number, zero or more")
            except TypeError:
                self._require(keyword, False, "a number")
        self._require("date_order", self.date_order in (None, *DATE_ORDERS), "dmy, mdy or ymd")
        self._require("decimal", self.decimal in (None, ".", ","), "'.' or ','")
        one_mark = self.separator is None or bool(re.fullmatch(r'[^\w\r\n"]', self.separator))
        self._require("separator", one_mark, "one mark such as ';', or the word tab or space")
        known = self.date_format in (None, "excel", "unix") or "%" in str(self.date_format)
        self._require("date_format", known, "excel, unix, or a pattern such as '%d/%m/%Y %H:%M'")
        yearless = "%" in (self.date_format or "") and not re.search("%[YyGcx]", str(self.date_format))
        self._require("date_format", not yearless, "a pattern with a year (add one to the file if it has none)")
        if isinstance(self.variable, dict):  # its keys are the columns of values
            object.__setattr__(self, "value", self.value or tuple(self.variable))
            self._require("variable", len(self.value) == len(self.variable), "one name for each column of values")
        names = self.variable.values() if isinstance(self.variable, dict) else ()
        self._require("variable", all(map(str.isidentifier, names)), "names of letters, digits and underscores")
        if self.date_order and self.date_format:
            raise InputError(f"give {option('date_order')} or {option('date_format')}, not both")
        if self.places is not None and (self.x or self.y or self.z):
            raise InputError(f"give {option('places')} or the columns {option('x')} and {option('y')}, not both")

    def _require(self, keyword: str, holds: bool, wanted: str) -> None:
        if not holds:
            raise InputError(f"{option(keyword)} must be {wanted}, not {getattr(self, keyword)!r}")

    @property
    def no_sigma(self) -> bool:
        """Whether the file's own errors are to be ignored."""
        return (self.sigma or "").casefold() == "none"

    @property
    def no_time(self) -> bool:
        """Whether the table is to have no times."""
        return [name.casefold() for name in self.time] == ["none"]

    @property
    def stations(self) -> Mapping[str, Place]:
        """The places that were given by name."""
        return self.places if isinstance(self.places, dict) else {}
