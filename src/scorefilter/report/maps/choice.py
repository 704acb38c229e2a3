"""Which fields and levels to show, and the stations on each."""

from dataclasses import replace

import numpy as np
import xarray as xr

from scorefilter.io.fields.layout import FieldLayout
from scorefilter.report.maps.grids import grid_planes
from scorefilter.report.maps.meshes import point_planes
from scorefilter.report.maps.view import View
from scorefilter.report.style import literal

MAX_VIEWS, MAX_LEVELS = 4, 3


def views_of(results: xr.Dataset, layout: FieldLayout) -> list[View]:
    """Return a view of each of the first fields, and in three dimensions of a few levels."""
    fields = min(layout.fields, MAX_VIEWS)
    levels = min(MAX_LEVELS, MAX_VIEWS // fields)
    positions, read = _stations(results, layout)
    cut = grid_planes if layout.geometry == "grid" else point_planes
    planes, views = list(cut(results, layout, positions, levels)), []
    for field in range(fields):
        for plane in planes:
            own = np.isin(read[plane.sensors], (field, -1))
            view = replace(
                plane,
                variables=np.where(plane.variables < 0, -1, plane.variables + field * layout.cells),
                sensors=plane.sensors[own],
                positions=plane.positions[:, own],
                title=", ".join(filter(None, [literal(layout.names[field], 30), plane.title])),
                units=literal(layout.units[field], 16),
            )
            views.append(view)
    return views


def _stations(results: xr.Dataset, layout: FieldLayout) -> tuple[np.ndarray, np.ndarray]:
    """Return (times or 1, sensors, axes) positions, and the field that each reads or −1."""
    size = results.sizes["sensor"]
    if layout.stations and all(name in results.coords for name in filter(None, layout.stations)):
        parts = [results[name].values if name else np.zeros(size) for name in layout.stations]
        read = results.get(layout.station_field or "", np.full(size, -1))
        return np.stack(np.broadcast_arrays(*map(np.atleast_2d, parts)), -1), np.asarray(read)
    on_line = layout.geometry == "grid" and len(layout.shape) == 1
    if on_line and "reads" in results.coords and size < layout.cells * layout.fields:
        read, cells = np.divmod(results["reads"].values, layout.cells)
        return layout.ticks(results.coords, 0)[0][cells][None, :, None], read
    return np.zeros((1, 0, len(layout.axes))), np.zeros(0, int)
