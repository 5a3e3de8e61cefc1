"""The options for reading an observation file, and the command that shows what was read."""

import functools
import sys
from collections.abc import Callable
from typing import Any

import click

from dafw._command.observation_csv import csv_blocks
from dafw._reading.formats.entry import read_with_notes
from dafw._support import InputError

_REPEATED = {"time", "value", "places", "missing", "variable", "where", "drop"}
_OPTIONS = {
    "time": ("COLUMN", "The times. Repeat it to join a date and a time of day. With none, rows have no time."),
    "x": ("COLUMN", "The places."),
    "y": ("COLUMN", "The places' second coordinate."),
    "z": ("COLUMN", "The places' third coordinate."),
    "variable": (
        "COLUMN|NAME|COLUMN=NAME",
        "The model's variable: its column, its name, or that of a column of values.",
    ),
    "value": ("COLUMN", "The measured values. Repeat it if each station has a column."),
    "sigma": ("COLUMN", "Each value's error, or none to ignore such a column."),
    "station": ("COLUMN", "The stations' names."),
    "places": ("[STATION=]X[,Y[,Z]]", "A station's place, repeated for each. With no name, the place of every row."),
    "absolute_error": ("A", "Rows with no sigma get the error A + B * |value|."),
    "relative_error": ("B", "The B in that error."),
    "missing": ("TEXT", "A further word or number that means a missing value. May be repeated."),
    "date_order": ("dmy|mdy|ymd", "The order of day, month and year."),
    "date_format": ("PATTERN", "Such as '%d/%m/%Y %H:%M', or excel, or unix."),
    "time_zone": ("ZONE", "The zone of times with no offset, such as Europe/Berlin or UTC-04:00."),
    "encoding": ("NAME", "The text's encoding, such as cp1251."),
    "separator": ("MARK", "The mark between cells, or tab, or space."),
    "decimal": ("MARK", "The decimal mark, '.' or ','."),
    "sheet": ("NAME", "The workbook's sheet."),
    "format": ("NAME", "The file's format, out of dafw list format, or general. By default its content tells."),
    "where": ("COLUMN=TEXT", "Keep only the rows with this content. May be repeated."),
    "drop": ("COLUMN=TEXT", "Leave out the rows with this content, such as flag=e. May be repeated."),
    "units": ("UNITS", "Convert the values to these units, or give none to ignore those of the file."),
    "kind": ("COLUMN|NAME", "The kind of observation, such as sst: its column, or one name. By default, the variable."),
}


def _places(texts: tuple[str, ...]) -> Any:
    places: dict[str, tuple[float, ...]] = {}
    for text in texts:
        name, _, numbers = (part.strip() for part in text.rpartition("="))
        if name in places or (places and (not name or "" in places)):
            raise InputError("--place takes STATION=X once for each station, or one X for every row")
        try:
            places[name] = tuple(map(float, numbers.split(",")))
        except ValueError:
            raise InputError(f"--place takes STATION=X or STATION=X,Y, such as S1=2.5, not {text!r}") from None
    return places.get("", places)


def _choices(texts: tuple[str, ...], keyword: str) -> dict[str, list[str]]:
    choices: dict[str, list[str]] = {}
    for text in texts:
        name, sign, content = text.partition("=")
        if not sign:
            raise InputError(f"--{keyword} takes COLUMN=TEXT, not {text!r}")
        choices.setdefault(name.strip(), []).append(content)
    return choices


def observation_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add the options for reading, and hand those that were given to `command` as the dictionary `reading`."""

    @functools.wraps(command)
    def gathered(**arguments: Any) -> None:
        given = {keyword: arguments.pop(f"reading_{keyword}") for keyword in _OPTIONS}
        reading = {keyword: value for keyword, value in given.items() if value not in (None, ())}
        if "places" in reading:
            reading["places"] = _places(reading["places"])
        if "variable" in reading:
            pairs = [text.rpartition("=")[::2] for text in reading["variable"]]
            if len(pairs) > 1 and not all(column for column, _ in pairs):
                raise InputError("--variable takes one column or name, or COLUMN=NAME for each column of values")
            reading["variable"] = dict(pairs) if pairs[0][0] else pairs[0][1]
        for keyword in reading.keys() & {"where", "drop"}:
            reading[keyword] = _choices(reading[keyword], keyword)
        command(**arguments, reading=reading)

    decorated: Callable[..., None] = gathered
    for keyword, (placeholder, text) in reversed(_OPTIONS.items()):
        decorated = click.option(
            "--place" if keyword == "places" else f"--{keyword.replace('_', '-')}",
            f"reading_{keyword}",
            metavar=placeholder,
            help=text,
            multiple=keyword in _REPEATED,
            type=float if keyword.endswith("_error") else str,
        )(decorated)
    return decorated


@click.command("observations")
@click.argument("file")
@observation_options
def observations_command(file: str, reading: dict[str, Any]) -> None:
    """Print the observations in a text, Excel or netCDF FILE as CSV, and say what was understood."""
    table, notes = read_with_notes(file, reading)
    click.echo("\n".join(notes), err=True)
    # A file or pipe gets UTF-8 whatever the locale, so that every name reads back as it was.
    as_bytes = hasattr(sys.stdout, "buffer") and not sys.stdout.isatty()
    for block in csv_blocks(table):
        click.echo(block.encode() if as_bytes else block, nl=False)
