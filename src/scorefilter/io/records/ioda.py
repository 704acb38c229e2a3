"""JEDI's IODA files, whose groups hold the positions, the values, their errors and their flags."""

from pathlib import Path

import xarray as xr

from scorefilter.io.tables import limits
from scorefilter.netcdf.datasets import dataset_of
from scorefilter.netcdf.files import is_netcdf, stored
from scorefilter.netcdf.values import decoded
from scorefilter.times.variables import with_dates

# The groups that describe the values, and the standard name under which CF would link each.
_HELPERS = {"ObsError": "standard_error", "PreQC": "quality_flag"}
_IDENTIFIERS = ("stationIdentification", "station_id")


def read_ioda(path: Path, name: str) -> xr.Dataset | None:
    """Return the file as CF point data, or None if it has no group ObsValue."""
    if not is_netcdf(path):
        return None
    with stored(path, name) as file:
        if "ObsValue" not in file.groups:
            return None
        used = [file[key] for key in ("MetaData", "ObsValue", *_HELPERS) if key in file.groups]
        size = sum(variable.size for group in used for variable in group.variables.values())
        limits.check_size(name, size, limits.ARRAY_VALUES, "values")
        groups = {group.name: decoded(dataset_of(group, name)).load() for group in used}
        channels = {
            str(key): variable.load()
            for key, variable in dataset_of(file, name).variables.items()
            if str(key).lower() in ("channel", "nchans")
        }
    values = dict(groups["ObsValue"].variables)
    described = dict(groups.get("MetaData", xr.Dataset()).variables)
    coords = {f"{key}_metadata" if key in values else key: v for key, v in described.items()}
    for key in coords.keys() & _IDENTIFIERS:
        coords[key].attrs["cf_role"] = "timeseries_id"
    for key in coords.keys() & {"dateTime", "datetime"}:
        coords["time"] = coords.pop(key)
    data = xr.Dataset(values, channels | coords, {"featureType": "point"})
    for field in values:
        links = []
        for group, meaning in _HELPERS.items():
            if group in groups and field in groups[group]:
                links.append(f"{field}_{group}")
                data[links[-1]] = groups[group][field].assign_attrs(standard_name=meaning).variable
        data[field].attrs["ancillary_variables"] = " ".join(links)
    return with_dates(data)
