"""The axes that named fields share, each with one unit, one direction and one origin."""

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from scorefilter.errors import InputError, warn
from scorefilter.geometry.cf import LATITUDE, LONGITUDE, Part, axis_of
from scorefilter.netcdf.units import Measure

_SPHERE = {"lat": LATITUDE, "lon": LONGITUDE}
_CENTRE = re.compile(r"_(rho|t|c|cent(er|re))$")


@dataclass(frozen=True)
class Axis:
    """One axis of `Fields`.

    Attributes:
        key: What `axis_of` calls it.
        names: Those of the fields' coordinates along it, the usual one first.
        aliases: Other names that a table may give it, such as depth for z_t.
        counted: Whether its positions are only the numbers of cells.
        lattice: Whether the model is Cartesian, and so may measure its depth in cells.
        origins: Where cell 0 of each staggered dimension lies, if it is counted.
        levels: If its coordinate is named otherwise than its dimension, as nav_lev(z) is, the
            position of each level under the dimension's name.
        coordinates: The measure of each coordinate along it, by name.
    """

    key: str
    names: tuple[str, ...]
    aliases: tuple[str, ...]
    measure: Measure
    vertical: bool
    counted: bool
    lattice: bool
    origins: Mapping[str, float]
    levels: Mapping[str, np.ndarray]
    coordinates: Mapping[str, Measure]

    def converted(self, values: np.ndarray, given: Measure, source: str) -> np.ndarray:
        """Return positions along it, from a column that measures them in its own way."""
        what, ours = f"{given.name or self.names[0]} in {source}", self.measure
        if self.counted:
            physical = given.is_length or given.like("Pa")
            if self.vertical and physical and given.name not in self.names:
                if not self.coordinates and (given.units or not self.lattice):
                    raise InputError(f"{what} cannot be placed. {self.advice}")
                warn(f"{what} is taken for the numbers of levels. {self.advice}")
            return values + self.origins.get(given.name, 0)
        if not given.units and given.name in self.levels:
            warn(
                f"{what} is taken for the numbers of levels, counted from 0. If it is in the units "
                f"of {ours.name}, call it {ours.name}."
            )
            ticks = self.levels[given.name]
            return np.interp(values, np.arange(len(ticks)), ticks, -np.inf, np.inf)
        if not given.units and given.name in self.coordinates:
            given = self.coordinates[given.name]
        else:
            given = given.seen(values)
            if not given.units and given.name and self.vertical and self._is_doubtful(given):
                warn(
                    f"{what} states no units, and is taken to be in those of {ours.name}: "
                    f"{ours.units or 'not the numbers of levels'}. If it is, call it {ours.name}. "
                    "If not, convert it."
                )
        return given.into(ours, what)(values)

    def _is_doubtful(self, given: Measure) -> bool:
        """Return whether a bare column is likely to be in other units than the axis."""
        in_metres = self.measure.is_length and self.measure.scale("m") == 1
        return given.is_length and not in_metres

    @property
    def advice(self) -> str:
        """What to do about records that lack it, if naming another column could mislead."""
        if self.key not in _SPHERE and axis_of(self.measure.name, {}) in _SPHERE:
            return (
                f"The model's {self.measure.name} is rotated or projected, and is not the Earth's. "
                f"Give its values in a column {self.names[0]}, or give the true ones through grid."
            )
        if not (self.counted and self.vertical):
            return ""
        return (
            f"The model's files give no distance or pressure along {self.names[0]}, so a position "
            f"there is the number of a level. Give those in a column {self.names[0]}, or give the "
            "levels a coordinate through grid."
        )


def shared_axes(
    fields: Sequence[list[Part]], sizes: Mapping[Hashable, int]
) -> tuple[list[Axis], list[list[Part]]]:
    """Return the axes of some fields, and their parts with positions along those.

    The axes come in the order of the field that has most, after any latitude and longitude.

    Args:
        sizes: The length of each dimension of their Dataset.
    """
    along: dict[str, list[Part]] = {}
    for parts in sorted(fields, key=lambda parts: -sum(len(part.axes) for part in parts)):
        for part in parts:
            for key in part.axes:
                along.setdefault(key, []).append(part)
    sphere = _SPHERE.keys() <= along.keys()
    along = {key: along[key] for key in _SPHERE if sphere} | along
    leaders = {key: _leader(key, parts, sizes) for key, parts in along.items()}
    placed = [[_placed(part, leaders, sizes) for part in parts] for parts in fields]
    axes = [_axis(key, parts, leaders[key], sizes, sphere) for key, parts in along.items()]
    taken = [name.casefold() for axis in axes for name in {*axis.names, *axis.aliases}]
    return [
        replace(axis, aliases=tuple(n for n in axis.aliases if taken.count(n.casefold()) == 1))
        for axis in axes
    ], placed


def _leader(key: str, parts: list[Part], sizes: Mapping[Hashable, int]) -> Part:
    """Return the part that others follow: the first with coordinates, or the cells' centres."""
    if labelled := [part for part in parts if part.numeric]:
        return labelled[0]
    centre = str(parts[0].dims[0]).removesuffix("_stag")
    if centre in sizes and centre != parts[0].dims[0]:
        return replace(parts[0], dims=(centre,), names=(centre,))
    centres = (p for p in parts if p.names[0].casefold() == key or _CENTRE.search(p.names[0]))
    return next(centres, parts[0])


def _origin(part: Part, leader: Part, sizes: Mapping[Hashable, int]) -> float | None:
    """Return the leader's cell number at a line's first cell, or None if they are unrelated.

    A line with one cell more than its leader lies on all the faces, and one with one fewer on the
    inner faces.
    """
    if len(leader.dims) != 1 or len(leader.axes) != 1:
        return None
    spare = sizes[leader.dims[0]] - sizes[part.dims[0]]
    return spare / 2 if abs(spare) <= 1 else None


def _placed(part: Part, leaders: Mapping[str, Part], sizes: Mapping[Hashable, int]) -> Part:
    if part.values is not None and part.numeric:
        wanted = tuple(leaders[key].measure(key) for key in part.axes)
        return replace(part, values=part.values_in(wanted), measures=wanted)
    leader = leaders[part.axes[0]]
    if (origin := _origin(part, leader, sizes)) is None:
        return part
    cells = np.arange(sizes[part.dims[0]]) + origin
    if leader.values is None or not leader.numeric:
        return replace(part, ticks=cells)
    ticks = leader.values[:, 0]
    if len(ticks) == 1:
        return part
    beyond = np.pad(ticks, 1, "reflect", reflect_type="odd")
    faces = np.interp(cells, np.arange(-1, len(ticks) + 1), beyond)
    return replace(part, ticks=faces, vertical=leader.vertical, pressure=leader.pressure)


def _axis(
    key: str, parts: list[Part], leader: Part, sizes: Mapping[Hashable, int], sphere: bool
) -> Axis:
    measure = leader.measure(key)
    own = [*_SPHERE.get(key, ())] * sphere + [part.names[part.axes.index(key)] for part in parts]
    # Only its standard name tells a rotated latitude from the Earth's.
    own = [name for name in own if key in _SPHERE or axis_of(name, {}) not in _SPHERE]
    vertical = any(part.vertical for part in parts) or (sphere and key not in _SPHERE)
    aliases, levels = [], {}
    if vertical and leader.values is not None and not leader.counts:
        aliases += ["depth", "height", "altitude", "z"] * measure.is_length
        aliases += ["pressure"] * measure.like("Pa")
        if leader.names != leader.dims:
            levels[str(leader.dims[0])] = leader.values[..., 0]
    names = tuple(dict.fromkeys([key] * (key in own) + own + [key]))
    lines = [part for part in parts if not part.numeric]
    return Axis(
        key,
        names,
        tuple(name for name in dict.fromkeys([*aliases, *levels]) if name not in names),
        measure,
        vertical,
        leader.counts,
        not sphere,
        {part.names[0]: _origin(part, leader, sizes) or 0 for part in lines},
        levels,
        {own.name: own for part in parts if part.numeric for own in [part.measure(key)]},
    )
