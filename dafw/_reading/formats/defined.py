"""Joins what a format defines with what the user asked for."""

import re
from typing import Any

import attrs
import numpy as np
import pandas as pd

from dafw._reading.formats.selection import column_named
from dafw._reading.tables.frames import read_frame
from dafw._reading.tables.names import folded, matches
from dafw._reading.tables.options import Options, option
from dafw._reading.tables.table import Column, Report, Table, as_text, listed, quoted
from dafw._support import InputError


def _only_sources(wanted: tuple[str, ...], role: str, frame: pd.DataFrame) -> bool:
    """Whether the user named no other columns than those from which the format has made its own."""
    names, own = [str(name) for name in frame.columns], {role, *frame.attrs.get("sources", {}).get(role, ())}
    positions = {f"#{number}" for number, name in enumerate(names, 1) if name in own}
    return all(name in positions or own & {names[at] for at in matches(name, names)} for name in wanted)


def _substance(wanted: str, names: list[str], report: Report) -> str:
    found = [names[at] for at in matches(wanted, names)]
    if len(found) != 1:
        problem = f"{quoted(wanted)} could mean any of" if found else f"there is no {quoted(wanted)} among"
        raise InputError(f"{problem} {listed(map(quoted, found or names), 60)}; name one with {option('value')}")
    if not folded(found[0]).startswith(folded(wanted)):  # 'Nitrate' is also a word of 'Nitrite and nitrate'
        report.warnings.append(f"{quoted(wanted)} is taken to mean {quoted(found[0])}")
    return found[0]


def _chosen_substances(
    table: Table, frame: pd.DataFrame, options: Options, report: Report
) -> tuple[Table, Options, dict[str, str]]:
    """The rows of the substances that the user chose, and the variable of each if there are several."""
    cells = table.columns[table.names.index("substance")].texts()
    names, own_columns = list(dict.fromkeys(cells)), [str(name) for name in frame.columns]
    by_column = all(
        name in own_columns or ((name.startswith("#") or matches(name, own_columns)) and not matches(name, names))
        for name in options.value
    )
    chosen = names if by_column else [_substance(name, names, report) for name in options.value]
    variables = {}
    if isinstance(options.variable, dict) and not by_column:
        variables = dict(zip(chosen, options.variable.values(), strict=True))
        options = attrs.evolve(options, variable=None)
    elif len(chosen) > 1 and options.variable not in own_columns:
        way = f"substance=NAME as {option('where')}" if by_column and options.value else option("value")
        raise InputError(
            f"it holds {listed(map(quoted, chosen), 60)}; choose one with {way}, "
            f"or give each its variable with {option('variable')}, as in {quoted(chosen[0] + '=NAME')}"
        )
    if not by_column or _only_sources(options.value, "value", frame):
        options = attrs.evolve(options, value="value")
    return table.select(np.isin(cells, chosen)), options, variables


def _require_alike(columns: dict[str, Column], value: str, name: str, report: Report) -> None:
    """Refuse values of one substance that differ in the column `name`."""
    rows = pd.DataFrame({key: columns[key].texts() for key in (value, name, "substance") if key in columns})
    rows = rows[rows[value] != ""]
    for _, own in rows.groupby("substance") if "substance" in rows else [(None, rows)]:
        kinds = list({folded(text): text for text in own[name].unique()}.values())
        if len(kinds) > 1:
            example = quoted(f"{name}={max(kinds)}")
            problem = (
                f"the rows differ in {quoted(name)}: {listed(map(quoted, kinds))}; "
                f"choose one or several with {option('where')}, as in {example}"
            )
            if len(set(kinds) - {""}) > 1:
                raise InputError(problem)
            report.warnings.append(problem)


def _warn(column: Column, sentences: Any, report: Report) -> None:
    for sentence in filter(None, pd.unique(sentences)):
        rows = np.flatnonzero(sentences == sentence)
        report.warnings.append(f"{column.row(int(rows[0]))} ({len(rows):,} in all) {sentence}")


def _unsettled(value: str, chosen_by: set[str], frame: pd.DataFrame) -> list[str]:
    """The columns in which the rows of `value` must agree, since the user has not chosen rows by them."""
    alike, sources = frame.attrs.get("alike", {}), frame.attrs.get("sources", {})
    return [name for name in alike.get(value, ()) if not chosen_by & {name, *sources.get(name, ())}]


def _without_timeless(table: Table, values: list[Column], sentences: Any, report: Report) -> Table:
    """Give the `sentences` about the times of rows with a value, and leave out rows with a sentence and no time."""
    if not (sentences != "").any():
        return table
    time = table.columns[table.names.index("time")]
    filled = np.logical_or.reduce([value.texts() != "" for value in values])
    _warn(time, np.where(filled, sentences, ""), report)
    return table.select((sentences == "") | (time.texts() != ""))


def _chosen_values(table: Table, options: Options) -> list[Column]:
    named = [column_named(table, "value", name) for name in options.value]
    return named or [column for column in table.columns if column.name == "value" or column.name in options.stations]


def _checked(table: Table, frame: pd.DataFrame, options: Options, report: Report) -> Table:
    """The table without the format's columns of warnings, after those about the chosen values have been given."""
    warnings, columns = frame.attrs.get("warnings", {}), dict(zip(table.names, table.columns, strict=True))
    table = attrs.evolve(table, columns=[column for column in table.columns if column.name not in warnings.values()])
    values = _chosen_values(table, options)
    chosen_by = {column_named(table, "where", name).name for name in options.where}
    for value in values:
        if value.name in warnings:
            _warn(value, columns[warnings[value.name]].texts(), report)
        for name in _unsettled(value.name, chosen_by, frame):
            if name in columns:
                _require_alike(columns, value.name, name, report)
    if "time" in warnings and options.time == ("time",) and values:
        return _without_timeless(table, values, columns[warnings["time"]].texts(), report)
    return table


def _without_needless_station(frame: pd.DataFrame, options: Options) -> pd.DataFrame:
    """A file's only station gives way to the user's own name for it, and to columns that stand for stations."""
    if "station" not in frame or options.station or frame["station"].nunique() > 1:
        return frame
    own, stations = folded(str(frame["station"].iloc[0])), {folded(name) for name in options.stations}
    by_column = any(folded(str(name)) in stations for name in frame.columns)
    by_column |= len(options.value) > 1 and "substance" not in frame and not isinstance(options.variable, dict)
    renamed = len(stations) == 1 and own not in stations
    if renamed and isinstance(options.variable, dict):
        return frame.assign(station=next(iter(options.stations)))
    return frame.drop(columns="station") if by_column or renamed else frame


def defined_table(frame: pd.DataFrame, options: Options) -> tuple[Table, Options]:
    """The table of a format's frame, and options that name the columns which the format has added."""
    frame = _without_needless_station(frame, options)
    table, units, flags = read_frame(frame), frame.attrs.get("units", {}), frame.attrs.get("flags", {})
    columns = [
        attrs.evolve(column, unit=units.get(column.name, ""), flags=flags.get(column.name)) for column in table.columns
    ]
    changes: dict[str, Any] = {}
    if "time" in frame and _only_sources(options.time, "time", frame):
        kind, first = frame["time"].dtype.kind, next(filter(None, map(as_text, frame["time"])), "")
        changes = {"time": "time"}
        if kind in "Mfiu" or re.match(r"\d{4}-\d\d-", first):  # a spreadsheet may have rewritten the dates
            changes |= {"date_format": None, "date_order": None}
        # The format has said all that these columns say of the time, so they need no further guess.
        columns = [attrs.evolve(item, spent=item.name != "time" or kind in "fiu") for item in columns]
    for role in ("sigma", "station"):
        changes |= {role: role} if role in frame and getattr(options, role) is None else {}
    return Table(columns, separator=frame.attrs.get("separator")), attrs.evolve(options, **changes)


def chosen_rows(table: Table, frame: pd.DataFrame, options: Options, report: Report) -> tuple[Table, Options]:
    """The rows of the substances that the user chose, with the format's warnings about them."""
    variables: dict[str, str] = {}
    if "substance" in frame:
        table, options, variables = _chosen_substances(table, frame, options, report)
    table = _checked(table, frame, options, report)
    if options.units is None and "units" in frame.attrs and "units" not in frame:
        values = [table.columns[at] for name in options.value for at in matches(name, table.names)]
        if values and not any(column.unit for column in values):  # the brackets of 'VW(2)' hold an index
            options = attrs.evolve(options, units="none")
    if variables:
        substance = table.columns[table.names.index("substance")]
        column = Column("variable", pd.Series(substance.texts()).map(variables).to_numpy(object), substance.row)
        table = attrs.evolve(table, columns=[*table.columns, column])
        options = attrs.evolve(options, variable=f"#{len(table.columns)}")
    return table, options
