"""The results of the Water Quality Portal, in its legacy and WQX 3 profiles, and of USGS Samples."""

from __future__ import annotations

import re

import dafw
from dafw_formats._late import pd
from dafw_formats._tables import column, fitting, joined, rows_of, sections, sentences, separator_in, table
from dafw_formats._times import times

# Each field's legacy name, and then its name in WQX 3.
_FIELDS = {
    "station": ("MonitoringLocationIdentifier", "Location_Identifier"),
    "date": ("ActivityStartDate", "Activity_StartDate"),
    "clock": ("ActivityStartTime/Time", "Activity_StartTime"),
    "zone": ("ActivityStartTime/TimeZoneCode", "Activity_StartTimeZone"),
    "activity": ("ActivityTypeCode", "Activity_TypeCode"),
    "medium": ("ActivityMediaName", "Activity_Media"),
    "substance": ("CharacteristicName", "Result_Characteristic"),
    "fraction": ("ResultSampleFractionText", "Result_SampleFraction"),
    "speciation": ("MethodSpeciationName", "MethodSpecificationName", "Result_MethodSpeciation"),
    "statistic": ("StatisticalBaseCode", "Result_StatisticalBase"),
    "value": ("ResultMeasureValue", "Result_Measure"),
    "units": ("ResultMeasure/MeasureUnitCode", "Result_MeasureUnit"),
    "condition": ("ResultDetectionConditionText", "Result_ResultDetectionCondition"),
    "qualifier": ("MeasureQualifierCode", "Result_MeasureQualifierCode"),
    "status": ("ResultStatusIdentifier", "Result_MeasureStatusIdentifier"),
    "type": ("ResultValueTypeName", "Result_MeasureType"),
}
# The kind, the size and the units of each limit that a row may have.
_LIMITS = [
    (
        "DetectionQuantitationLimitTypeName",
        "DetectionQuantitationLimitMeasure/MeasureValue",
        "DetectionQuantitationLimitMeasure/MeasureUnitCode",
    ),
    *((f"DetectionLimit_Type{n}", f"DetectionLimit_Measure{n}", f"DetectionLimit_MeasureUnit{n}") for n in "AB"),
]
_ALIKE = ["medium", "fraction", "speciation", "statistic"]
_NOT_DETECTED = r"\*?(not detected|non-?detect|not present|below).*|ND|BDL|<\s*[a-z]*"
_NOT_QUANTIFIED = r"\*?(present below|present <|detected not quantified|between).*"
_CONTROLS = r"quality control.*(blank|spike|reference|calibration|control (sample|standard)|negative|positive).*"


def _key(name: str) -> str:
    """A column's name without the marks that R and databases change."""
    return re.sub(r"[\W_]", "", name).lower()


def _is_header(cells: list[str]) -> bool:
    keys = set(map(_key, cells))
    return all(keys & set(map(_key, _FIELDS[field])) for field in ("date", "substance", "value"))


def _header(file: dafw.DataFile) -> str | None:
    lines = file.head.split("\n", 30)[:30]
    return next(
        (line for line in lines if "haracteristic" in line.lower() and _is_header(re.split("[\t;|,]", line))), None
    )


def _limit(keyed: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
    """Each row's lower limit and its units. The level at which the laboratory censored comes first."""
    size, units = column(keyed), column(keyed)
    for pattern in ("censoring.*", ".*(report|quanti).*", ".*"):
        for names in _LIMITS:
            kind, own_size, own_units = (column(keyed, _key(name)) for name in names)
            taken = (size == "") & (own_size != "") & fitting(kind, pattern) & ~fitting(kind, "upper.*")
            size, units = size.mask(taken, own_size), units.mask(taken, own_units)
    return size, units


def _results(fields: dict[str, pd.Series], keyed: pd.DataFrame) -> dict[str, pd.Series]:
    """The values with their units, where a non-detect is '<' and its limit."""
    value, condition = fields["value"], fields["condition"]
    limit, limit_units = _limit(keyed)
    stated, numeric = value.str.startswith("<") & fitting(value, r".*\d"), fitting(value, r"[-+]?[.,]?\d.*")
    marked = fitting(fields["qualifier"], r"(.*[\s,;])?(U|UJ|<)([\s,;].*)?")
    below = fitting(condition, _NOT_DETECTED) | fitting(value, f"{_NOT_DETECTED}|{_NOT_QUANTIFIED}") | marked
    below = (below | (fitting(condition, _NOT_QUANTIFIED) & ~numeric)) & ~stated
    by_limit = below & (limit != "")
    # With no limit, laboratories put it in the value's place, but a zero there is no limit.
    unbounded = below & ~by_limit & (~numeric | fitting(value, r"[0.,]+|-.*"))
    above = fitting(condition, r".*above.*") | fitting(value, r">.*|\*?present (>|above).*")
    control = fitting(fields["activity"], _CONTROLS)
    rejected = fitting(fields["status"], "rejected")
    warning = sentences(
        (control, "is a blank, a spike or a standard for quality control, and is left out"),
        (rejected, "was rejected by its owner, and is left out"),
        (above, "is above a limit, and is left out"),
        ((value == "") & (condition == "") & ~below & (limit != ""), "has a limit and no value, and is left out"),
        (unbounded, "is a non-detect with no limit, and is left out"),
        (
            (value == "") & ~below & ~fitting(condition, "|not reported"),
            "has a condition and no value, and is left out",
        ),
    )
    units = (
        fields["units"]
        .mask(by_limit & (limit_units != ""), limit_units)
        .str.replace(r" as(?=[A-Z])", " as ", regex=True)
    )
    # A non-detect that names no units takes those of its substance's neighbouring rows.
    near = units.mask(units == "").groupby(fields["substance"]).ffill().groupby(fields["substance"]).bfill()
    units = units.mask(below | stated, near.fillna(""))
    units = units.mask(fitting(units, r"std units|s\.?u\.?"), "standard units").mask(fitting(units, "none|nu"), "")
    value = value.mask(below, "<" + value.mask(by_limit, limit)).mask(fitting(value, r"\*?not reported"), "")
    return {"value": value.mask(warning != "", ""), "units": units, "value warning": warning}


class WaterQuality(dafw.Format):
    """Results from the Water Quality Portal (legacy and WQX 3) and from USGS Samples."""

    def recognises(self, file: dafw.DataFile) -> bool:
        """Whether the header has the portal's date, characteristic and result."""
        return _header(file) is not None

    def read(self, file: dafw.DataFile) -> pd.DataFrame:
        """The file's columns, and the same fields under short names."""
        separator = separator_in(_header(file) or ",")
        rows = rows_of(file.text, separator)
        parts = sections(rows, lambda cells: "haracteristic" in "".join(cells).lower() and _is_header(cells))
        frame = joined([table(header, body, file) for header, *body in parts])
        keyed = frame.rename(columns=_key)
        keyed = keyed.loc[:, ~keyed.columns.duplicated()]
        keyed = keyed.mask(keyed == "NA", "")  # as R writes a gap
        fields = {field: column(keyed, *map(_key, names)) for field, names in _FIELDS.items()}
        added = _results(fields, keyed) | times(fields["date"], fields["clock"], fields["zone"], fields["station"])
        in_units = added["units"].str.extract(r" (as \S+)$")[0].fillna("")
        fields["speciation"] = fields["speciation"].where(fields["speciation"] != "", in_units)
        added |= {field: fields[field] for field in ("station", "substance", *_ALIKE)}
        added["flag"] = (fields["qualifier"] + " " + fields["status"] + " " + fields["type"]).str.strip()
        own = {field: [name for name in frame if _key(name) in map(_key, names)] for field, names in _FIELDS.items()}
        frame = pd.DataFrame(dict(frame.items()) | added)
        frame.attrs = {
            "sources": {
                "time": own["date"] + own["clock"] + own["zone"],
                "value": own["value"],
                **{field: own[field] for field in _ALIKE},
            },
            "warnings": {"time": "time warning", "value": "value warning"},
            "alike": {"value": _ALIKE},
            "separator": separator,
        }
        return frame
