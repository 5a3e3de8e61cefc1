"""Brings observations to the units of the model."""

import warnings
from collections.abc import Collection, Mapping

import attrs
import numpy as np

from dafw._observing.heights import with_model_heights
from dafw._observing.likelihoods import Likelihood
from dafw._observing.observations import Observations
from dafw._observing.skewed import LogNormalError
from dafw._observing.units import Conversion, Unlike, conversion
from dafw._state import Space
from dafw._support import DafwWarning, InputError

_ADVICE = "to take the numbers as they are, read them with --units none (units='none' in Python)"


def _to_model(own: str, wanted: str, name: str) -> Conversion | None:
    what = f"the observations{name and f' of {name}'} are in {own!r}, and the model is in {wanted!r}"
    try:
        found = conversion(own, wanted)
    except Unlike:
        raise InputError(f"{what}, which measures something else; {_ADVICE}") from None
    if found is None:
        warnings.warn(f"{what}; dafw cannot compare these, and takes them as the same", DafwWarning, stacklevel=6)
    elif found != Conversion():
        warnings.warn(f"{what}, so they are converted; {_ADVICE}", DafwWarning, stacklevel=6)
    return found


def _measured(space: Space, name: str) -> tuple[str, str]:
    """The variable that rows with this name, or with none, stand for, and its units. "1" is for unknown ones."""
    variable = name or next((item.name for item in space.variables if item.observable), "")
    units = {field.suffix: field.space.units for field in space.fields}
    return variable, units.get(f"_{variable}", units.get("", "1"))


def in_model_units(
    table: Observations,
    space: Space,
    likelihood: Likelihood | Mapping[str, Likelihood],
    own_operators: Collection[str],
) -> Observations:
    """The table in the units of what it measures. Variables that have their `own_operators` keep theirs."""
    return in_model_values(with_model_heights(table, space, own_operators), space, likelihood, own_operators)


def in_model_values(
    table: Observations,
    space: Space,
    likelihood: Likelihood | Mapping[str, Likelihood],
    own_operators: Collection[str],
) -> Observations:
    """The table with its values and errors converted, and its places as they are."""
    if table.units is None or table.value is None:
        return table
    values, sigma = table.value.copy(), None if table.sigma is None else table.sigma.copy()
    units, changed = {}, False
    for name in [""] if table.variable is None else np.unique(table.variable).tolist():
        variable, wanted = _measured(space, name)
        own = units[name] = table.units.get(name) if isinstance(table.units, Mapping) else table.units
        if not own or wanted in ("1", own) or variable in own_operators:
            continue
        convert = _to_model(own, wanted, name) or Conversion()
        rows = table.variable == name if name else slice(None)
        values[rows], units[name], changed = convert(values[rows]), wanted, True
        errors = likelihood.get(variable) if isinstance(likelihood, Mapping) else likelihood
        if sigma is not None and not isinstance(errors, LogNormalError):  # whose sigma has no units
            sigma[rows] *= convert.factor
    known = {name: text for name, text in units.items() if text}
    return attrs.evolve(table, value=values, sigma=sigma, units=known.get("", known)) if changed else table
