"""The netCDF files of JEDI's Interface for Observation Data Access."""

from __future__ import annotations

from typing import TYPE_CHECKING

import dafw

if TYPE_CHECKING:
    import xarray as xr

_FLAGS = ("EffectiveQC", "PreQC", "QualityMarker")
_TIME, _STATION = {"standard_name": "time"}, {"cf_role": "timeseries_id"}
_MARKS = {
    "dateTime": _TIME,
    "datetime": _TIME,
    "stationIdentification": _STATION,
    "station_id": _STATION,
    "longitude": {"axis": "X", "units": ""},
    "latitude": {"axis": "Y", "units": ""},
}


def _path(name: object) -> str:
    """The first version wrote 'ObsValue/name' as 'name@ObsValue'."""
    return "/".join(reversed(str(name).split("@")))


class IODA(dafw.Format):
    """JEDI's IODA files: netCDF with the groups ObsValue, ObsError and MetaData."""

    def recognises(self, file: dafw.DataFile) -> bool:
        """Whether it has the groups ObsValue and MetaData."""
        names = file.dataset.variables if file.start.startswith((b"\x89HDF", b"CDF")) else ()
        return {"ObsValue", "MetaData"} <= {_path(name).rpartition("/")[0] for name in names}

    def read(self, file: dafw.DataFile) -> xr.Dataset:
        """The file's variables, with the CF attributes that say which is what."""
        dataset = file.dataset.copy()
        names = {_path(name): str(name) for name in dataset.variables}
        if "MetaData/dateTime" in names:
            names.pop("MetaData/datetime", None)
        for name, marks in _MARKS.items():
            if found := names.get(f"MetaData/{name}"):
                dataset.variables[found].attrs.update(marks)
        observed = [path.removeprefix("ObsValue/") for path in names if path.startswith("ObsValue/")]
        if not observed or (not file.values and len(observed) > 1):
            raise dafw.InputError(f"the value must name one of ObsValue's variables: {', '.join(observed[:60])}")
        for name in observed:
            error = names.get(f"ObsError/{name}")
            flags = next(filter(None, (names.get(f"{group}/{name}") for group in _FLAGS)), None)
            for own, meaning in ((error, f"{name} standard_error"), (flags, "quality_flag")):
                if own:
                    dataset.variables[own].attrs["standard_name"] = meaning
            variable = dataset.variables[names[f"ObsValue/{name}"]]
            variable.attrs["ancillary_variables"] = " ".join(filter(None, (error, flags)))
            if name in file.values or not file.values:  # the name alone would fit every group
                dataset[name if file.values else "value"] = variable
        return dataset
