"""xarray objects to raw records, by the CF conventions for discrete sampling geometries."""

import math
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from scorefilter.errors import InputError
from scorefilter.geometry.cf import axis_of
from scorefilter.io.records.roles import LABELS, NotRecords, Request
from scorefilter.io.records.units import error_factor
from scorefilter.io.tables import limits
from scorefilter.io.tables.cells import RawTable, listing
from scorefilter.io.tables.options import NoTimeColumn, Options, setting
from scorefilter.io.tables.vocabulary import POSITIONS
from scorefilter.netcdf.units import Measure, conversion, units_of
from scorefilter.netcdf.values import auxiliaries, decoded, is_error, is_flag, named_in
from scorefilter.numerics.names import fold
from scorefilter.times.variables import declares_time, times_of, variable_time_rank

_FEATURES = ("point", "timeseries", "trajectory", "profile")
_IDENTIFIERS = ("timeseries_id", "trajectory_id", "profile_id", "platform_id", "platform_name")
_HEIGHTS = ("depth", "height", "altitude")


def from_points(
    request: Request, data: xr.DataArray | xr.Dataset, source: str, options: Options
) -> RawTable:
    """Return a row for each value of each data variable, beside all that describes it."""
    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name=data.name or "value")
    stated = next((str(v) for key, v in data.attrs.items() if fold(key) == "featuretype"), "")
    feature = fold(stated) if fold(stated).startswith(_FEATURES) else ""
    roles = _roles(data, source, request)
    if not request.required and not (feature or _is_list(data, roles, request)):
        raise NotRecords
    roles |= _time_role(data, roles, source, options)
    size = sum(variable.size for variable in data.variables.values())
    limits.check_size(source, size, limits.ARRAY_VALUES, "values")
    data = _unragged(decoded(data), source)

    if "value" in roles:
        fields = []
        parts = [_rows(data, roles["value"], roles, [], source)]
    else:
        fields = _fields(data, roles, feature)
        if not fields and request.needs_value:
            raise NotRecords(
                f"{source} has no variable with a value for each time and position. "
                'Name one, as in columns={"value": "temperature"}.'
            )
        parts = [_rows(data, name, roles, fields, source).assign(field=name) for name in fields]
        parts = parts or [_rows(data, None, roles, [], source)]
    cells = pd.concat(parts, ignore_index=True)
    stamps = times_of(data[roles["time"]], cells["time"].to_numpy()) if "time" in roles else None
    timed = None if "time" in roles else False
    described = {str(name): name for name in data.variables if name in cells} | roles
    return RawTable(
        source,
        cells,
        tuple(cells.columns),
        unit="record",
        stamps=stamps,
        timed=timed,
        measures={role: Measure.of(name, data[name].attrs) for role, name in described.items()},
        field_units={name: units_of(data[name].attrs) for name in fields},
    )


def _roles(data: xr.Dataset, source: str, request: Request) -> dict[str, str]:
    """Return the variable that has each role, by its attributes or else by its name."""
    variables = {str(name): variable for name, variable in data.variables.items()}
    spelled = {fold(name): name for name in variables} | {name: name for name in variables}
    roles = {}
    for role, own in request.renamed.items():
        if (name := spelled.get(own) or spelled.get(fold(own))) is None:
            raise InputError(
                f"{source} has no variable '{own}'. Choose from {listing([*variables])}."
            )
        roles[role] = name
    # Among several latitudes, the coordinate is the one that the data variables name.
    coordinates = _coordinates(data)
    own_names = variables.keys() - auxiliaries(data)
    names = sorted(own_names, key=lambda name: (name not in coordinates, name))

    def claim(role: str, found: list[Any]) -> None:
        free = [name for name in found if name is not None and name not in roles.values()]
        if free and role not in roles:
            roles[role] = free[0]

    for role, spellings in request.names.items():
        for key in _IDENTIFIERS if role == "station" else ():
            claim(role, [n for n in names if key in _declared(variables[n])])
        claim(role, [spelled.get(name) or spelled.get(fold(name)) for name in spellings])
        # By attributes alone, since a variable such as lat_error is no position.
        for axis in {"lat", "lon"} & {axis_of(name, {}) for name in spellings}:
            claim(role, [n for n in names if axis_of("", variables[n].attrs) == axis])
    for dim in map(str, variables[roles["lat"]].dims if "lat" in roles else ()):
        if dim in variables and (variables[dim].dtype.kind in "OSUT" or fold(dim) == "id"):
            claim("station", [] if declares_time(variables[dim]) else [dim])
    depths = [name for name in names if _is_depth(variables[name])]
    claim(next((r for r, n in request.names.items() if "depth" in n), "depth"), depths)
    # Any other vertical coordinate serves an axis of its kind, since it will be converted.
    upright = [name for name in names if _is_vertical(name, variables[name])]
    for role, spellings in request.names.items():
        for word, units in (("height", "m"), ("pressure", "Pa")):
            if word in spellings:
                claim(role, [n for n in upright if Measure.of(n, variables[n].attrs).like(units)])
    return roles


def _time_role(
    data: xr.Dataset, roles: Mapping[str, str], source: str, options: Options
) -> dict[str, str]:
    if "time" in roles:
        return {}
    aside, coordinates = {*roles.values(), *auxiliaries(data)}, _coordinates(data)
    variables = {str(name): v for name, v in data.variables.items() if name not in aside}
    if options.time_column is not None:
        times = [name for name in variables if fold(name) == fold(options.time_column)]
        if not times:
            raise NoTimeColumn(
                f"{source} has no variable '{options.time_column}'. "
                f"Choose from {listing([*variables])}."
            )
    else:
        ranks = {name: variable_time_rank(name, v) for name, v in variables.items()}
        # A variable called `T` is a temperature, unless it is a coordinate.
        times = [n for n, k in ranks.items() if k == 0 or (k and (n in coordinates or n == "t"))]
        sure = [n for n in times if "time" in (fold(n), *_declared(variables[n]))]
        times = sure or times
        times = [name for name in times if name in coordinates] or times
    if len(times) > 1:
        raise InputError(
            f"{source} has several variables that may be the time ({listing(times)}). "
            f"Choose one with {setting('time_column', times[0])}."
        )
    return {"time": times[0]} if times else {}


def _coordinates(data: xr.Dataset) -> set[Hashable]:
    listed = (named_in(v, "coordinates") for v in data.variables.values())
    return {*data.coords, *(name for names in listed for name in names)}


def _declared(variable: xr.Variable) -> list[str]:
    return [str(variable.attrs.get(key)) for key in ("cf_role", "standard_name")]


def _is_depth(variable: xr.Variable) -> bool:
    length = conversion(units_of(variable.attrs), "m") is not None
    down = str(variable.attrs.get("positive")).lower()
    return down != "up" and ("depth" in _declared(variable) or (down == "down" and length))


def _is_vertical(name: Hashable, variable: xr.Variable) -> bool:
    declared = "positive" in variable.attrs or variable.attrs.get("axis") == "Z"
    return declared or bool({fold(name), *_declared(variable)} & {*_HEIGHTS, "z"})


def _is_list(data: xr.Dataset, roles: Mapping[str, str], request: Request) -> bool:
    """Return whether a Dataset that declares no features has `value` at positions off a grid."""
    places = [data[roles[axis]] for axis in request.axes if axis in roles]
    if "value" not in roles:
        return not request.needs_value and len(data.sizes) == 1
    gridded = any(place.ndim > 1 or place.name in data.sizes for place in places)
    return data[roles["value"]].ndim <= 1 or not gridded


def _unragged(data: xr.Dataset, source: str) -> xr.Dataset:
    """Repeat what a ragged array holds once for a station or profile, for each of its samples."""
    for key in ("sample_dimension", "instance_dimension"):
        for name in [name for name, v in data.variables.items() if key in v.attrs]:
            other, numbers = str(data[name].attrs[key]), data[name].to_numpy()
            problem = InputError(
                f"{source}: {name} does not fit its {key} '{other}'. "
                "The file may be damaged or cut: export it again."
            )
            if other not in data.sizes or numbers.ndim != 1 or numbers.dtype.kind not in "fiu":
                raise problem
            if key == "sample_dimension":
                counts = np.nan_to_num(numbers).astype(np.int64)
                if (counts < 0).any() or counts.sum() > data.sizes[other]:
                    raise problem
                samples, instances = other, data[name].dims[0]
                owners = np.repeat(np.arange(len(counts)), counts)
                written = np.arange(len(owners))
            else:
                samples, instances = str(data[name].dims[0]), other
                written = np.flatnonzero(~np.isnan(numbers))
                owners = numbers[written].astype(np.int64)
                if ((owners < 0) | (owners >= data.sizes[other])).any():
                    raise problem
            data = data.drop_vars([name]).isel({samples: written})
            data = data.set_coords([n for n, v in data.data_vars.items() if instances in v.dims])
            data = data.isel({instances: xr.Variable(samples, owners)}, missing_dims="ignore")
    return data


def _fields(data: xr.Dataset, roles: Mapping[str, str], feature: str) -> list[str]:
    """Return the variables that hold readings."""
    variables = {str(name): variable for name, variable in data.variables.items()}
    vertical = {name for name, variable in variables.items() if _is_vertical(name, variable)}
    places = {names[0] for names in POSITIONS}
    aside = {*roles.values(), *auxiliaries(data), *vertical, *_coordinates(data)}
    spanned = [name for role, name in roles.items() if role in ("time", "lat", "lon", "station")]
    spanned += sorted(vertical)[:1] if "profile" in feature else []
    dims = {dim for name in spanned for dim in variables[name].dims}
    return [
        name
        for name, variable in variables.items()
        if name not in aside and fold(name) not in places and variable.dtype.kind in "fiu"
        if variable.ndim and dims <= set(variable.dims) and "cf_role" not in variable.attrs
        if not declares_time(variable) and not _is_flag(name, variable)
    ]


def _is_flag(name: str, variable: xr.Variable) -> bool:
    return is_flag(variable) or bool({"qc", "flag", "flags"} & {*fold(name).split("_")})


def _rows(
    data: xr.Dataset, name: str | None, roles: Mapping[str, str], fields: list[str], source: str
) -> pd.DataFrame:
    """Return the records of one variable in C order, without the padding of a ragged layout."""
    variables = {str(key): variable for key, variable in data.variables.items()}
    own = dict(roles) | ({"value": name} if name else {})
    helpers = named_in(variables[name], "ancillary_variables") if name else []
    for helper in filter(variables.__contains__, helpers):
        if is_error(variables[helper]):
            own.setdefault("error", helper)
            # CF lets a file give a multiple of the standard error.
            if own["error"] == helper and "standard_error_multiplier" in variables[helper].attrs:
                multiple = float(variables[helper].attrs["standard_error_multiplier"])
                variables[helper] = variables[helper].copy(data=variables[helper].values / multiple)
        elif _is_flag(helper, variables[helper]):
            own.setdefault("flag", helper)
    if name and "error" in own:
        units = (units_of(variables[key].attrs) for key in (own["error"], name))
        variables[own["error"]] = variables[own["error"]] * error_factor(*units)
    spanning = [name] if name else roles.values()
    sizes = {dim: n for key in spanning for dim, n in variables[key].sizes.items()}
    aside = {*own.values(), *fields, *auxiliaries(data)}
    for key in [key for key in variables if key not in aside]:
        if variables[key].ndim or key in data.coords or _is_vertical(key, variables[key]):
            own[f"other_{key}" if key in own else key] = key
    own = {role: key for role, key in own.items() if set(variables[key].dims) <= set(sizes)}
    limits.check_size(source, math.prod(sizes.values()) * len(own), limits.ARRAY_VALUES, "values")

    rows = pd.DataFrame({r: variables[k].set_dims(sizes).values.ravel() for r, k in own.items()})
    for role, key in own.items():
        if variables[key].dtype.kind == "S" and role not in LABELS:
            rows[role] = [cell.decode(errors="replace") for cell in rows[role]]
    if name is None:
        return rows
    places = [r for r, k in own.items() if r in ("time", "lat") or _is_vertical(k, variables[k])]
    return rows[~(rows["value"].isna() & rows[places].isna().any(axis=1))]
