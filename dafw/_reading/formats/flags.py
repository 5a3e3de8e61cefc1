"""Spells out CF quality flags, so that rows can be chosen by a code or by its meaning."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from dafw._reading.tables.options import option
from dafw._reading.tables.table import as_text, listed, quoted
from dafw._support import AnyArray, InputError


def is_flag(variable: xr.Variable) -> bool:
    """Whether its attributes say that it holds flags."""
    marked = str(variable.attrs.get("standard_name")).endswith("flag")
    return marked or bool(variable.attrs.keys() & {"flag_meanings", "flag_values", "flag_masks"})


def _listed(variable: xr.Variable, key: str) -> list[str]:
    """An attribute that may be numbers, or words in one text."""
    return " ".join(map(as_text, np.atleast_1d(variable.attrs.get(key, [])))).replace(",", " ").split()


def _meanings(variable: xr.Variable, code: str) -> list[str]:
    meanings, values, masks = (_listed(variable, f"flag_{key}") for key in ("meanings", "values", "masks"))
    if not (masks and code.lstrip("-").isdecimal()):
        return [meaning for meaning, value in zip(meanings, values, strict=False) if value.rstrip("b") == code]
    bits = [int(code) & int(mask) for mask in masks]
    return [name for name, own, value in zip(meanings, bits, values or masks, strict=False) if own == int(value)]


def spelled(variable: xr.Variable, cells: AnyArray, *, with_codes: bool) -> AnyArray:
    """Each cell's meanings, after its code if that is wanted."""
    positions, distinct = pd.factorize(cells, use_na_sentinel=False)
    texts = [" ".join([code] * with_codes + _meanings(variable, code)) for code in map(as_text, distinct)]
    return np.asarray(np.array(texts, dtype=object)[positions])


def require_meanings(wanted: Sequence[str], variables: Sequence[xr.Variable]) -> None:
    """Refuse a word that is no flag, since it would drop nothing."""
    known = [
        word for variable in variables for key in ("meanings", "values") for word in _listed(variable, f"flag_{key}")
    ]
    for word in wanted:
        if word not in known and not word.lstrip("-").isdecimal() and all(v.dtype.kind in "fiu" for v in variables):
            raise InputError(f"{quoted(word)} in {option('drop')} is no flag; give a number or one of: {listed(known)}")
