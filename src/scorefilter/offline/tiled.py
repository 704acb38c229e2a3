"""An ensemble Kalman analysis that never holds the whole ensemble.

The members are read one by one, for their values at the records. Those decide the quality control
and the inflation. The tiles are then analysed one by one, and the members put together again.
"""

from collections.abc import Callable
from concurrent.futures import Executor, ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Generator

from scorefilter.filters.analysis import screened
from scorefilter.filters.base import Info, State
from scorefilter.filters.ensemble.enkf import EnKF
from scorefilter.filters.ensemble.inflation import spread_out
from scorefilter.filters.ensemble.local import LocalSolve
from scorefilter.geometry.fields import Fields
from scorefilter.geometry.lattice import Stencils
from scorefilter.geometry.packing import arrays_of
from scorefilter.geometry.windows import NODE_GAP, warn_if_short
from scorefilter.models.bounds import Bounds
from scorefilter.models.by_field import bounds_by_variable
from scorefilter.models.simulators.executors import is_local, run_all
from scorefilter.models.transforms import Transforms
from scorefilter.observations.likelihood import Likelihood
from scorefilter.observations.operators import Reader
from scorefilter.observations.quality import USED
from scorefilter.observations.sources import Observations
from scorefilter.observations.stations import Footprints, Stations
from scorefilter.offline import tiles
from scorefilter.offline.anamorphosis import reshapings
from scorefilter.offline.members import Member
from scorefilter.offline.observing import Observing
from scorefilter.offline.outline import Outline, Trace
from scorefilter.offline.parameters import analysed_parameters, with_parameters
from scorefilter.offline.transforms import Finish, Update, analyse_tile
from scorefilter.offline.writing import Analysed

# An ensemble of more numbers than this is analysed in tiles, if its filter allows.
LARGE = 2**22
# Beyond this many records with `predicted`, close ones share the solve that gives their analysis.
MANY, CLOSE = 5000, 0.25


class Tiled:
    """The members as files in `folder`, cut into tiles."""

    def __init__(
        self,
        geometry: Fields,
        filter: EnKF,
        bounds: Any,
        transforms: Any,
        folder: Path,
        executor: Executor | None,
    ) -> None:
        edges = Bounds.of(bounds_by_variable(bounds, geometry), geometry.dim)
        self.transforms = Transforms.of(transforms or {}, geometry.names, geometry.slices, edges)
        geometry = geometry.placed
        self.geometry, self.filter, self.folder, self.executor = geometry, filter, folder, executor
        self.limits = [edge[geometry.dim :].clone() for edge in edges or ()]
        if filter.radius is None:
            spans = [[f.columns for f in geometry.parts], [f.layers for f in geometry.parts]]
            ones = [[np.ones((len(span.wet), 1)) for span in own] for own in spans]
            columns, layers = ([(np.zeros(w.shape, int), w) for w in own] for own in ones)
            origin = np.zeros((1, geometry.axes))
            stencils = Stencils(origin, origin, columns, layers)
        else:
            warn_if_short(filter.radius, geometry)
            stencils = geometry.stencils(NODE_GAP * filter.radius)
        least = 1 if executor is None else tiles.LEAST_TILES
        self.tiles = tiles.Tiles.of(geometry, stencils, filter.samples, least)
        tiles.share(folder, "stencils", stencils)
        tiles.share(folder, "tiles", self.tiles)
        self.bounded, self.analysed = edges is not None, False
        for name, edge in zip(("low", "high"), edges or (), strict=False):
            fields = arrays_of(geometry.parts, edge.numpy()[: geometry.dim])
            tiles.store(folder, name, self.tiles.vector(fields))

    def read(
        self, members: list[Member], outline: Outline, observing: Callable[[], Observing]
    ) -> list[Trace]:
        """Take in the forecast, and its values at the records."""
        folder, rows = self.folder, range(len(members))
        tiles.share(folder, "plan", tiles.Plan(outline, self.tiles, self.bounded))
        # A Dataset is here already, and would be sent whole with each of its members.
        executor = self.executor if isinstance(members[0].source, Path) else None
        if isinstance(executor, ProcessPoolExecutor):
            # A second round of tasks costs a pool nothing, so it need not wait for the records.
            stages = [partial(tiles.stage, folder, row, members[row]) for row in rows]
            traces = run_all(stages, executor, meanwhile=lambda: self._locate(observing()))
            values = run_all([partial(tiles.at_records, folder, row) for row in rows], executor)
        else:
            self._locate(observing())
            calls = [partial(tiles.stage_and_read, folder, row, members[row]) for row in rows]
            traces, values = map(list, zip(*run_all(calls, executor), strict=True))
        own = observing().predicted
        self.own, reader = own is not None, observing().observations.sensors.function
        self.reader = reader if isinstance(reader, Reader) else None
        self.values = self._read(np.stack(values)) if own is None else torch.from_numpy(own)
        if self.reader is not None:
            tiles.share(folder, "plan", tiles.Plan(outline, self.tiles, self.bounded, each=True))
        # A tile has the widest of its members' types, which would not fit in a narrower vector.
        types = {tiles.stored(folder, tiles.vector_of(row)).dtype for row in rows}
        self.in_place = is_local(self.executor) and len(types) == 1
        # The sample of a parameter is its one value.
        scalars = np.array([trace.samples[self.geometry.fields :] for trace in traces])
        self.parameters = self._confined(torch.from_numpy(scalars.reshape(scalars.shape[:2])))
        return traces

    def _locate(self, observing: Observing) -> None:
        """Share the places in the vector that each record reads, and their weights."""
        sensors = observing.observations.sensors
        rows = slice(None if observing.predicted is None else 0)
        if isinstance(sensors.function, Reader):
            reading = sensors.function.footprints
        else:
            reading = [Footprints(self.geometry, sensors.positions(0)[rows], sensors.kinds[rows])]
        variables, weights = _stacked(reading)
        places = self.tiles.located(self.geometry, variables)
        # The tasks take the records in the order of the vector, to read it from end to end.
        order = places[:, 0].argsort()
        self.back = order.argsort()
        tiles.share(self.folder, "footprints", (places[order], weights[order]))

    def _read(self, values: np.ndarray) -> torch.Tensor:
        """Return (rows, records) the readings, given the values at the shared footprints."""
        found = torch.from_numpy(values.take(self.back, 1))
        if self.reader is None:
            return found
        sizes = [len(part.outside) for part in self.reader.footprints]
        return self.reader.of_values(found.split(sizes, 1), {})

    def _confined(self, parameters: torch.Tensor) -> torch.Tensor:
        return parameters.clamp(*self.limits) if self.limits else parameters

    def start(self, generator: Generator) -> dict[str, Any]:
        """Return the first memory. The draw keeps the generator in step with that of a run."""
        dim = self.geometry.dim + self.parameters.shape[1]
        if self.filter.samples * dim <= LARGE:
            self.filter.noise(self.filter.samples, dim, generator)
        return {}

    def analyse(
        self, memory: dict[str, Any], given: Observations, generator: Generator
    ) -> tuple[dict[str, Any], Info]:
        """Analyse every tile. Return the new memory and the diagnostics."""
        filter, x, positions = self.filter, self.values, given.sensors.positions(0)
        # Here the state is the values at the records, each of which reads its own.
        sensors = replace(
            given.sensors,
            function=None,
            sites=torch.arange(len(positions), device="cpu"),
            stations=Stations.inside(self.geometry, positions, None),
        )
        changes = reshapings(self.transforms, self.geometry.names, self.folder, self.tiles, len(x))
        tiles.share(self.folder, "reshapings", changes)
        state = State(given.time, x, None, memory)
        state, status, info = screened(filter, state, replace(given, sensors=sensors), generator)
        mean = x.mean(0)
        info = {"predicted": mean, "predicted_analysis": mean, "observation_status": status} | info
        if not (used := status == USED).any():
            return state.memory, info
        y = given.y.masked_fill(torch.from_numpy(~used), torch.nan)
        likelihood = Likelihood(sensors, y, given.time)
        noise = None if filter.square_root else filter.noise(len(x), likelihood.size, generator, x)
        solve = LocalSolve.of(x, likelihood, noise, filter.regulated)
        placed = used & ~np.isnan(positions).any(1) & (filter.radius is not None)
        update = Update(
            solve,
            self.geometry.metric(),
            filter.radius,
            np.where(placed[:, None], positions, np.nan),
            np.flatnonzero(used & ~placed),
        )
        tiles.share(self.folder, "update", update)

        adapts, share, shifted = filter.inflation == "auto", 0.0, x
        analysis = self._own_analysis(update, positions) if self.own else None
        if adapts:
            # The share depends on what the update leaves of the innovations, at every tile.
            first = self._sweep(None)[0] if analysis is None else analysis
            shifted = x - mean + torch.from_numpy(first)
            share = filter.factors(state, shifted, likelihood, 0)[1].memory["inflation"][0]
        fixed = 1.0 if filter.inflation == "auto" else filter.inflation
        eye, varies = torch.eye(len(x), dtype=x.dtype, device="cpu"), adapts or filter.relaxation
        mixing = spread_out(eye, 1.0 if varies else fixed, filter.rotates(False), generator)
        finish = Finish(mixing.numpy(), fixed, filter.relaxation, share)
        at_records, freedom, inflation = self._sweep(finish)
        if self.parameters.numel():
            stencils = tiles.shared(self.folder, "stencils")
            change = self.transforms and self.transforms.beyond(self.geometry.dim)
            change = change and change.fitted(self.parameters)
            z = self.parameters if change is None else change.forward(self.parameters)
            z = analysed_parameters(z, self.geometry, stencils, update, finish)
            self.parameters = self._confined(
                z if change is None else change.storable(change.back(z))
            )
        self.analysed = True
        _, state, kept = filter.factors(state, shifted, likelihood, freedom)
        info["variance_kept"] = kept["variance_kept"] * inflation**2
        return state.memory, info | {"predicted_analysis": analysis if self.own else at_records}

    def _sweep(self, finish: Finish | None) -> tuple[np.ndarray, float, float]:
        """Return the analysed mean of each reading, and the tiles' mean freedom and inflation."""
        count = len(self.tiles.starts)
        calls = [partial(analyse_tile, self.folder, k, finish, self.in_place) for k in range(count)]
        rows, terms, freedom, inflation = zip(*run_all(calls, self.executor), strict=True)
        places = np.concatenate(rows)
        sums = [np.bincount(places, own, len(self.back)) for own in np.hstack(terms)]
        values = np.array(sums, float)
        readings = self._read(values).mean(0).numpy()
        return readings, float(np.mean(freedom)), float(np.mean(inflation))

    def _own_analysis(self, update: Update, positions: np.ndarray) -> np.ndarray:
        """Return the analysed mean of the user's values, each by a node at its own record.

        A record without a place is analysed without localisation.
        """
        weights = self.values.new_empty(self.values.T.shape)
        placed = ~np.isnan(positions).any(1) & (update.radius is not None)
        if not placed.all():
            everywhere = np.arange(len(positions))
            whole = replace(update, radius=None, everywhere=everywhere)
            weights[~placed] = whole.transforms(positions[:1])[0].mean(1)
        if placed.any():
            assert update.radius is not None
            keys = self.geometry.embed(positions[placed])
            keys = (keys / (CLOSE * update.radius)).round() if len(keys) > MANY else keys
            _, first, node = np.unique(keys + 0.0, return_index=True, return_inverse=True, axis=0)
            batches = 1 + len(first) * self.filter.samples**2 // tiles.TILE_VALUES
            parts = np.array_split(positions[placed][first], min(batches, len(first)))
            by_node = torch.cat([update.transforms(nodes)[0].mean(1) for nodes in parts])
            weights[placed] = by_node[node.ravel()]
        return (weights.T * self.values).sum(0).numpy()

    def member(self, row: int) -> Analysed:
        """Return what gives an analysed member, once, in any process."""
        tiled = self.analysed and not self.in_place
        fields = partial(tiles.collect, self.folder, row, tiled)
        return partial(with_parameters, fields, self.parameters[row].numpy())


def _stacked(footprints: list[Footprints]) -> tuple[np.ndarray, np.ndarray]:
    """Return the variables and the weights of all of them, padded to as many corners."""
    parts = [[own.numpy() for own in part.on(torch.device("cpu"))] for part in footprints]
    corners = max(variables.shape[1] for variables, _ in parts)
    spare = [((0, 0), (0, corners - variables.shape[1])) for variables, _ in parts]
    pairs = [*zip(parts, spare, strict=True)]
    variables = np.vstack([np.pad(part[0], pad, "edge") for part, pad in pairs])
    return variables, np.vstack([np.pad(part[1], pad) for part, pad in pairs])
