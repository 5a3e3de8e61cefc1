"""The names that netCDF can give to a variable or a dimension."""

import re

_MOST_BYTES = 255  # the library takes one more, and then cannot read it back
_FAULTS = {
    r"\A\Z": "it is empty",
    r"/": "it has a slash",
    r"[\x00-\x1f\x7f]": "it has a control character",
    r"[\ud800-\udfff]": "it is not valid Unicode",
    r"\A[^\w\x80-\U0010ffff]": "it does not begin with a letter, a digit or an underscore",
    r" \Z": "it ends with a space",
}


def name_fault(name: object) -> str | None:
    """Why netCDF cannot hold this name, or None if it can."""
    if not isinstance(name, str):
        return "it is not text"
    for pattern, fault in _FAULTS.items():
        if re.search(pattern, name):
            return fault
    return f"it is longer than {_MOST_BYTES} bytes" if len(name.encode()) > _MOST_BYTES else None
