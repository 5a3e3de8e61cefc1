"""Reads the values of options that change settings."""

import ast
from typing import Any

from dafw._support import InputError

_WORDS = {"true": True, "false": False, "none": None, "null": None, "nan": float("nan"), "inf": float("inf")}


def value_of(text: str) -> Any:
    """A number, a word such as true, or a Python literal. Anything else stays text."""
    text = text.strip()
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return text


def assignments(texts: tuple[str, ...], option: str, example: str = "members=256") -> dict[str, str]:
    """The texts NAME=VALUE of an option, by name."""
    for text in texts:
        if "=" not in text:
            raise InputError(f"{option} takes NAME=VALUE, such as {example}, not {text!r}")
    return {name.strip(): value for name, _, value in (text.partition("=") for text in texts)}
