"""Giving results their geometry, the user's coordinates and the stations' positions."""

import math

import numpy as np
import xarray as xr

from scorefilter.geometry.fields import Fields
from scorefilter.geometry.grid import Grid
from scorefilter.geometry.points import Points
from scorefilter.io.fields.labels import Labels, Sizes
from scorefilter.io.fields.layout import ATTRIBUTE, DEGREES, FieldLayout
from scorefilter.io.fields.stations import describe_records, describe_stations
from scorefilter.io.fields.templates import describe_fields
from scorefilter.observations.sensors import Sensors
from scorefilter.run.axes import Axes
from scorefilter.run.problem import Problem
from scorefilter.run.recording import AXES, RESERVED


def with_layout(results: xr.Dataset, problem: Problem) -> xr.Dataset:
    """Return the results with what `as_fields` and the maps need.

    A grid costs one attribute, and the coordinates that the user's files had.
    """
    model = problem.typical_model()
    # Other code tells what a run had by these names, so no coordinate of `Fields` may take one.
    reserved = {*RESERVED, *AXES, "record"} if isinstance(model.geometry, Fields) else ()
    parameters = [*(model.fields.parameters if model.fields else ()), *model.dynamics.free]
    layout, labels = FieldLayout(parameters=parameters), Labels(results, reserved)
    sources = [_usable(problem.truth_axes), _usable(problem.sensor_axes)]
    truth, observed = sources
    geometry = model.geometry or _implied_grid(problem, truth, observed)
    whole = 0
    if isinstance(geometry, Fields):
        describe_fields(layout, labels, geometry)
        whole = _covered_fields(model.sensors, geometry)
    elif geometry is not None:
        whole = _whole_fields(model.sensors, geometry.cells)
        anywhere = model.sensors.sites is None and model.sensors.stations is None
        if not (whole or (anywhere and isinstance(geometry, Grid))):
            sources.pop()
        space = _describe_state(layout, labels, geometry, sources, model.sensors.in_order)
        if whole == 1:
            layout.sensor = space
        elif whole == geometry.fields and model.sensors.in_order:
            layout.sensor = layout.variable
    if observed is not None and (len(observed) > 1 or geometry is not None):
        sizes, coords = _with_field_dimension(observed)
        layout.sensor = labels.adopt(sizes, coords, "sensor")
    # A ring's sensors are placed by `reads`, and so are not given a coordinate more.
    on_line = isinstance(geometry, Grid) and geometry.axes == 1
    placed = model.sensors.stations is not None or (model.sensors.placed and not (whole or on_line))
    if placed and model.sensors.fixed:
        describe_stations(layout, labels, model.sensors, problem.times[: results.sizes["time"]])
    if problem.records is not None:
        describe_records(layout, problem.records, model.sensors)
    if layout == FieldLayout():
        return results
    return results.assign_coords(labels.coords).assign_attrs({ATTRIBUTE: layout.text()})


def _usable(axes: Axes | None) -> Axes | None:
    """Return the axes, unless they only list variables or sensors as the results do."""
    return None if axes is None or list(axes) in (["variable"], ["sensor"]) else axes


def _implied_grid(problem: Problem, truth: Axes | None, observed: Axes | None) -> Grid | None:
    """Return the grid of a file that holds the whole state of a model with no geometry."""
    model = problem.model
    for axes in (truth, observed if model.sensors.in_order else None):
        size = model.dim - len(model.dynamics.free)
        if axes is not None and len(axes) > 1 and math.prod(axes.shape) == size:
            shape = axes.shape[1:][-3:]
            return Grid(shape, size // math.prod(shape))
    return None


def _whole_fields(sensors: Sensors, cells: int) -> int:
    """Return how many fields the sensors read, if they read each cell by cell, or else 0."""
    if sensors.sites is None or sensors.size % cells:
        return 0
    sites = sensors.sites.numpy().reshape(-1, cells)
    return len(sites) * bool((sites == sites[:, :1] // cells * cells + np.arange(cells)).all())


def _covered_fields(sensors: Sensors, fields: Fields) -> int:
    """Return the same for fields that differ in size."""
    if sensors.sites is None:
        return 0
    counts = np.bincount(sensors.kinds, minlength=fields.fields + 1)[:-1]
    sizes = np.array([field.size for field in fields.parts])
    return int((counts > 0).sum()) * bool(((counts == 0) | (counts == sizes)).all())


def _with_field_dimension(axes: Axes) -> tuple[Sizes, dict[str, xr.Variable]]:
    """Return a file's dimensions and coordinates, after one for its variables if it has several."""
    coords = {str(name): c.variable for name, c in axes.coords.coords.items()}
    if len(axes.fields) == 1:
        return dict(axes.sizes), coords
    name = "data_field" if "field" in {*axes, *coords} else "field"
    return {name: len(axes.fields), **axes.sizes}, coords | {
        name: xr.Variable(name, [*axes.fields])
    }


def _cell_dimensions(axes: Axes, geometry: Grid | Points) -> Sizes:
    """Return the last dimensions of a file, if they run over the geometry's cells."""
    sizes = list(axes.sizes.items())
    for first in reversed(range(len(sizes))):
        long = [size for _, size in sizes[first:] if size > 1]
        if math.prod(long) == geometry.cells:
            fits = isinstance(geometry, Points) or long == [n for n in geometry.shape if n > 1]
            return dict(sizes[first:]) if fits else {}
    return {}


def _describe_state(
    layout: FieldLayout,
    labels: Labels,
    geometry: Grid | Points,
    sources: list[Axes | None],
    in_order: bool,
) -> Sizes:
    """Fill in the geometry, labelled by the first source that fits. Return its cells' sizes."""
    count, grid = geometry.fields, isinstance(geometry, Grid)
    layout.geometry, layout.fields = "grid" if grid else "points", count
    layout.shape = list(geometry.shape) if isinstance(geometry, Grid) else [geometry.cells]
    layout.names = [f"field {k}" for k in range(count)] if count > 1 else [""]
    layout.units = [""] * count
    space = dict(zip("zyx"[-geometry.axes :] if grid else ["point"], layout.shape, strict=True))
    leading, coords = {"field": count} if count > 1 else {}, dict[str, xr.Variable]()
    for place, axes in enumerate(sources):
        if axes is not None and (found := _cell_dimensions(axes, geometry)):
            space, (sizes, coords) = found, _with_field_dimension(axes)
            # Only the truth, or readings of every variable in order, can name the fields.
            if math.prod(axes.shape) == geometry.dim and (place == 0 or in_order):
                leading = {name: size for name, size in sizes.items() if name not in space}
                layout.names, layout.units = _field_names(axes, space)
            else:
                coords = {k: c for k, c in coords.items() if set(c.dims) <= set(space)}
            break
    layout.variable = labels.adopt(leading | space, coords, "grid")
    space = dict(list(layout.variable.items())[-len(space) :])
    if isinstance(geometry, Grid):
        layout.periodic, layout.spacing = list(geometry.periodic), list(geometry.spacing)
        long = (name for name, size in space.items() if size > 1)
        layout.axes = [next(long) if size > 1 else None for size in geometry.shape]
        if list(space.values()) == layout.shape:
            layout.axes = list(space)
        return space
    layout.sphere = geometry.sphere
    names = [*"xyz"] if geometry.axes <= 3 else [f"x{k + 1}" for k in range(geometry.axes)]
    for name, values in zip(
        DEGREES if layout.sphere else names, geometry.coordinates.T, strict=False
    ):
        attrs = {"units": DEGREES[name], "standard_name": name} if layout.sphere else {}
        variable = xr.Variable(list(space), values.reshape(list(space.values())), attrs)
        layout.axes.append(labels.add(name, "point", variable))
    return space


def _field_names(axes: Axes, space: Sizes) -> tuple[list[str], list[str]]:
    """Return the name and units of each field, as in "theta, level 2" and "K"."""
    # An array without a name is read as "values".
    names = [
        ("" if name == "values" else name, a.get("units", "")) for name, a in axes.fields.items()
    ]
    for dim in (dim for dim in axes if dim not in space):
        steps = [f"{v:g}" if isinstance(v, float) else v for v in axes[dim].values.tolist()]
        names = [(f"{n}, {dim} {v}".lstrip(", "), units) for n, units in names for v in steps]
    return [name for name, _ in names], [str(units) for _, units in names]
