"""Finds the units that a table states for its values, and brings each variable to one."""

import re
from typing import Any

import numpy as np
import pandas as pd

from dafw._observing.units import Conversion, Unlike, conversion
from dafw._reading.tables.options import Options, option
from dafw._reading.tables.table import Column, Report, quoted
from dafw._support import AnyArray, InputError

_IN_NAME = re.compile(r"[(\[]([^()\[\]:]{1,25})[)\]]\s*$")


def stated_units(column: Column) -> str:
    """The units below a column's name, or in brackets at its end."""
    found = _IN_NAME.search(column.name)
    return column.unit.strip("()[] ") or (found[1].strip() if found else "")


def _conversion(old: str, new: str, certain: bool, report: Report) -> Conversion | None:
    try:
        found = conversion(old, new)
        if found is not None or not certain:  # the brackets of a header may hold anything
            return found
    except Unlike:
        pass
    problem = f"the values are in {quoted(old)}, which cannot be converted to {quoted(new)}"
    advice = f"choose rows with {option('where')}, or take the numbers as they are with none as {option('units')}"
    if certain:
        raise InputError(f"{problem}; {advice}")
    report.warnings.append(f"{problem}, and are read as one variable")
    return None


def unify(columns: dict[str, AnyArray], options: Options, report: Report, *, certain: bool) -> Any:
    """Convert "value" and "sigma" to the wanted or the commonest "units", and return those, by variable if need be."""
    found, units, variables = {}, columns.pop("units"), columns.get("variable")
    for name in [None] if variables is None else pd.unique(variables):
        rows = np.arange(len(units)) if name is None else np.flatnonzero(variables == name)
        codes, texts = pd.factorize(units[rows])
        counts = np.bincount(codes) * (texts != "")
        found[name] = target = options.units or texts[counts.argmax()]
        for code, text in enumerate(texts):
            if text in ("", target):
                continue
            convert = _conversion(text, target, certain or bool(options.units), report)
            if convert is None:
                found[name] = ""
                continue
            own = rows[codes == code]
            columns["value"][own] = convert(columns["value"][own])
            columns["sigma"][own] *= convert.factor
            report.notes.append(f"converted from {quoted(text)} to {quoted(target)}: {len(own):,} values")
    known = {name: text for name, text in found.items() if text}
    report.notes += [f"units{f' of {name}' if name else ''}: {quoted(text)}" for name, text in known.items()]
    return known.get(None, known) or None
