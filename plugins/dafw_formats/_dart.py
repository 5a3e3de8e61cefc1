"""The observation sequences of NCAR's Data Assimilation Research Testbed."""

from __future__ import annotations

import math
import re
from typing import Any, NamedTuple

import dafw
from dafw_formats._late import pd

_MISSING = -888888.0
_VERTICALS = {-2: "undefined", -1: "surface", 1: "level", 2: "pressure", 3: "height", 4: "scale height"}
# The file names no calendar. Small models count from day 0, and real data from 1601, which puts 1800 at this day.
_FIRST_CALENDAR_DAY = 72_683
_DAYS_TO_1970 = 134_774


class _Line(NamedTuple):
    number: int
    text: str


class _Header(NamedTuple):
    kinds: dict[int, str]
    copies: list[str]
    controls: list[str]
    size: int


def _numbers(line: _Line, count: int | None = None) -> list[float]:
    # Fortran may write the exponent with a D, or with no letter if it has three digits.
    words = line.text.replace(",", " ").split()
    try:
        found = [float(re.sub(r"[dD]|(?<=[\d.])(?=[-+]\d{3}$)", "e", word)) for word in words]
    except ValueError:
        found = []
    if not found or count not in (None, len(found)):
        wanted = "one number" if count == 1 else f"{count or 'only'} numbers"
        raise dafw.InputError(f"row {line.number} should hold {wanted}, not {line.text[:60]!r}")
    return [math.nan if number == _MISSING else number for number in found]


def _header(lines: list[_Line]) -> _Header:
    text = "\n".join(line.text for line in lines)
    counts = re.search(r"num_copies:\s*(\d+)\s+num_qc:\s*(\d+)\s+num_obs:\s*(\d+).*\n((?s:.*?))first:", text)
    if counts is None:
        raise dafw.InputError("the header lacks num_copies, num_qc, num_obs or first")
    copies, names = int(counts[1]), [" ".join(name.split()) for name in counts[4].splitlines()]
    if len(names) != copies + int(counts[2]):
        raise dafw.InputError(f"the header names {len(names)} copies and QC values, not {copies + int(counts[2])}")
    kinds = re.findall(r"(?m)^(\d+)[ \t]+(\w+)$", text[: counts.start()])
    return _Header({int(code): name for code, name in kinds}, names[:copies], names[copies:], int(counts[3]))


def _observed_copy(copies: list[str]) -> str:
    if not copies:
        raise dafw.InputError("it has times and places but no values, as an obs_seq.in has")
    found = [name for name in copies if re.search(r"\bobs", name, re.IGNORECASE)] or copies
    if len(found) > 1 and "observation" not in found[0].lower():
        raise dafw.InputError(f"none of its copies is named as the observation: {', '.join(copies[:10])}")
    return found[0]


def _place(kind: _Line, lines: list[_Line]) -> dict[str, Any]:
    numbers = [number for line in lines for number in _numbers(line)]
    match kind.text.lower(), numbers:
        case "loc1d", [x]:
            return {"x": x}
        case "loc3dxyz", [x, y, z]:
            return {"x": x, "y": y, "z": z}
        case "loc3d", [longitude, latitude, height, code] if code in _VERTICALS:
            place = {"x": math.degrees(longitude), "y": math.degrees(latitude), "z": height if code > 0 else math.nan}
            return place | {"vertical": _VERTICALS[int(code)]}
    raise dafw.InputError(f"row {kind.number} starts no whole place of the kinds loc1d, loc3d or loc3Dxyz")


def _record(lines: list[_Line], header: _Header, wanted: dict[str, int]) -> dict[str, Any]:
    """One observation. Whatever its kind adds between the kind and the time is passed over."""
    texts, definition = [line.text for line in lines], len(header.copies) + len(header.controls) + 2
    if texts[definition : definition + 1] != ["obdef"] or "kind" not in texts[definition + 2 : -3]:
        raise dafw.InputError(f"the observation at row {lines[0].number} is cut short, or does not fit the header")
    kind = texts.index("kind", definition)
    (code,), (seconds, days), (variance,) = _numbers(lines[kind + 1], 1), _numbers(lines[-2], 2), _numbers(lines[-1], 1)
    if not (code < 0 or code in header.kinds):
        raise dafw.InputError(f"row {lines[kind + 1].number} has a kind that the header does not define")
    if variance < 0:
        raise dafw.InputError(f"row {lines[-1].number} has a negative variance")
    return {
        **{name: _numbers(lines[1 + position], 1)[0] for name, position in wanted.items()},
        **_place(lines[definition + 1], lines[definition + 2 : kind]),
        # A negative kind observes that element of the state itself.
        "substance": "identity" if code < 0 else header.kinds[int(code)],
        "state_index": -code if code < 0 else math.nan,
        "sigma": math.sqrt(variance),
        "time": days * 86400 + seconds,
        "days": days + seconds / 86400,
    }


def _lines(text: str) -> tuple[list[_Line], list[int]]:
    """The lines that are not blank, and the positions of those that start an observation."""
    lines = [_Line(number, line.strip()) for number, line in enumerate(text.split("\n"), 1) if line.strip()]
    return lines, [at for at, line in enumerate(lines) if line.text[0] == "O" and re.fullmatch(r"OBS\s*\d+", line.text)]


class DartSequence(dafw.Format):
    """DART observation sequences in ASCII, such as obs_seq.out and obs_seq.final."""

    def recognises(self, file: dafw.DataFile) -> bool:
        """Whether it starts with obs_sequence, as text or as a Fortran record."""
        return _is_binary(file) or bool(re.search(r"(?m)^\s*obs_sequence\s+obs_(type|kind)_def", file.head))

    def read(self, file: dafw.DataFile) -> pd.DataFrame:
        """A row for each observation. The copies of single members are read only if they are asked for."""
        if _is_binary(file):
            raise dafw.InputError(
                "the sequence is binary; convert it with DART's obs_sequence_tool, "
                "with write_binary_obs_sequence = .false. in obs_sequence_nml"
            )
        lines, starts = _lines(file.text)
        header = _header(lines[: starts[0]] if starts else lines)
        observed = _observed_copy(header.copies)
        if len(starts) != header.size or not starts:
            raise dafw.InputError(f"it holds {len(starts):,} observations, and its header promises {header.size:,}")
        members = any("member" in name for name in file.values)
        wanted = {
            name: at for at, name in enumerate(header.copies + header.controls) if members or "member" not in name
        }
        ends = [*starts[1:], len(lines)]
        records = [_record(lines[start:end], header, wanted) for start, end in zip(starts, ends, strict=True)]
        frame = pd.DataFrame(records, index=[lines[start].number for start in starts])
        frame["value"] = frame[observed]
        if header.controls:
            frame["flag"] = frame["DART quality control" if "DART quality control" in frame else header.controls[0]]
        if frame["days"].min() >= _FIRST_CALENDAR_DAY:
            frame["time"] = pd.to_datetime(frame["time"] - _DAYS_TO_1970 * 86400, unit="s", utc=True)
        frame.attrs = {"sources": {"value": [observed]}, "alike": {name: ["vertical"] for name in ["value", *wanted]}}
        return frame


def _is_binary(file: dafw.DataFile) -> bool:
    return b"\0" in file.start[:4] and b"obs_sequence" in file.start[:24]
