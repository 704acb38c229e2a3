"""Quality control: which observations are assimilated.

The background check sets aside an observation that is far from its forecast, unless its neighbours
confirm it, as in the buddy check of Dee et al. (2001), or it repeats a moderate surprise that its
station last reported from the same place.
"""

from __future__ import annotations

import hashlib
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from scorefilter.errors import InputError
from scorefilter.numerics import checks
from scorefilter.numerics.names import fold

if TYPE_CHECKING:  # The report reads the statuses without torch.
    from scorefilter.observations.sensors import Sensors

STATUSES = ("used", "withheld", "rejected", "outside", "missing")
USED, WITHHELD, REJECTED, OUTSIDE, MISSING = range(5)
REJECT_RECORDS = 5.0
# The median size of a N(0, 1) draw.
MEDIAN_SIZE = 0.6745
# The innovations' usual size is a median of at least this many, made up from earlier times.
POOL = 11
# Two places agree if one is among the other's so many nearest, and their innovations stand out,
# have one sign and are within this factor. A chain of this many stations confirms all of them.
NEIGHBOURS, AGREEMENT, WITNESSES = 5, 3.0, 3
# The most places whose last surprise is remembered, since a moving station never comes back.
MOST_SURPRISES = 1000


@dataclass(frozen=True)
class Control:
    """The settings `reject` and `withhold`.

    Attributes:
        reject: In sd of the innovation; infinite for off, and None for the default.
        withhold: Stations' names, or the share of them that `seed` draws.
    """

    reject: float | None = None
    withhold: tuple[str, ...] | float = ()
    seed: int = 0

    @classmethod
    def of(cls, reject: Any, withhold: Any, seed: int) -> Control:
        """Check the settings."""
        if reject is None or reject is False or reject == math.inf:
            reject = math.inf
        elif reject is True or reject == "auto":
            reject = REJECT_RECORDS if reject is True else None
        elif not (isinstance(reject, Real) and float(reject) > 0):
            raise InputError(
                "reject must be a positive number of standard deviations, or None to keep every "
                f"observation, not {reject!r:.40}."
            )
        if isinstance(withhold, str | Integral) and withhold != 0:
            withhold = [withhold]
        if withhold is None or isinstance(withhold, Iterable):
            return cls(reject, tuple(map(str, () if withhold is None else withhold)), seed)
        return cls(reject, checks.number("withhold, as a share,", withhold, 0, 1), seed)

    def limit(self, sensors: Sensors) -> float:
        """Return the background check's limit for these sensors."""
        return self.reject or (math.inf if sensors.fixed else REJECT_RECORDS)

    def withheld(self, stations: Sequence[str], whole: bool = True) -> np.ndarray:
        """Return which of these different stations are withheld.

        Args:
            whole: Whether they are all that there will be. A share can then be met exactly.
        """
        if not isinstance(self.withhold, tuple):
            keys = (f"{self.seed} {fold(name)}".encode() for name in stations)
            draws = np.array([int.from_bytes(hashlib.sha256(key).digest()[:6]) for key in keys])
            if not whole:
                return draws < self.withhold * 2**48
            return draws.argsort().argsort() < max(
                round(self.withhold * len(draws)), self.withhold > 0
            )
        known, wanted = [*map(fold, stations)], set(map(fold, self.withhold))
        if whole and (unknown := [name for name in self.withhold if fold(name) not in known]):
            raise InputError(
                f"withhold names {unknown[0]!r:.40}, which is no station. Choose from "
                f"{', '.join(stations[:8])!s:.200}{', ...' * (len(stations) > 8)}, or give a share."
            )
        return np.array([name in wanted for name in known], bool)


def rejected(
    sensors: Sensors,
    time: float,
    misfit: np.ndarray,
    innovation: np.ndarray,
    limit: float,
    memory: Mapping[str, Any],
) -> tuple[np.ndarray, dict[str, Any]]:
    """Return which observations fail the background check, and what it must remember.

    With z the innovation in standard deviations, an observation is suspect if |z| > limit × s. The
    robust size s = max(1, median |z|/0.67) of its kind lets a filter back in that is too sure.

    Args:
        misfit, innovation: (sensors,) y less its forecast, and z; NaN where there is no reading.
        memory: Holds what the last call returned.
    """
    recent = dict(memory.get("innovations_by_kind", {}))
    excess = np.full(sensors.size, np.nan)
    failed = np.zeros(sensors.size, bool)
    present = np.isfinite(innovation)
    for kind in np.unique(sensors.kinds[present]):
        rows = np.flatnonzero(present & (sensors.kinds == kind))
        size = np.abs(innovation[rows])
        sample, places = size, None
        if sensors.placed and size.max() > limit:
            # One bad profile or glider has many records, but only one vote.
            places, place, station = _places(sensors, time, rows)
            sample = pd.Series(size).groupby(station[place]).median().to_numpy()
        earlier = recent.get(str(kind), [MEDIAN_SIZE] * POOL)[len(sample) :]
        pool = np.concatenate([earlier, np.sort(sample)])
        usual = float(np.median(pool))
        recent[str(kind)] = pool.tolist() if len(pool) == POOL else [usual] * POOL
        excess[rows] = size / (limit * max(1, usual / MEDIAN_SIZE))
        failed[rows] = excess[rows] > 1
        if places is not None and len(sample) >= WITNESSES and failed[rows].any():
            failed[rows[size > limit]] &= ~_confirmed(
                sensors, places, place, station, misfit[rows], size / limit
            )
    surprises = memory.get("surprises", {})
    if surprises or (excess > 1).any():
        repeated, surprises = _repeated(sensors, time, misfit, excess, surprises)
        failed &= ~repeated
    return failed, {"innovations_by_kind": recent, "surprises": surprises}


def _repeated(
    sensors: Sensors, time: float, misfit: np.ndarray, excess: np.ndarray, last: dict[str, float]
) -> tuple[np.ndarray, dict[str, float]]:
    """Return which suspects agree with their station's last report, and the surprises to remember.

    A flood at a lone gauge has no neighbours to confirm it, but unlike a spike it lasts. A surprise
    is remembered only if it is moderate or confirmed, so a sensor that is stuck far off stays out.

    Args:
        excess: (sensors,) |z| as a multiple of its limit; NaN where there is no observation.
        last: The misfit of each spot whose last report was such a surprise.
    """
    # Keys are slow to make, and those of ordinary observations only serve to forget a surprise.
    present = np.flatnonzero(~np.isnan(excess) if last else excess > 1)
    spots = np.zeros(sensors.size, object)
    spots[present] = _spots(sensors, time, present)
    reported = set(spots[present])
    kept = {spot: value for spot, value in last.items() if spot not in reported}
    repeated = np.zeros(sensors.size, bool)
    for row in np.flatnonzero(excess > 1):
        ratio = last.get(spots[row], 0) / misfit[row]
        repeated[row] = 1 / AGREEMENT <= ratio <= AGREEMENT
        if repeated[row] or excess[row] <= AGREEMENT:
            kept[spots[row]] = float(misfit[row])
    return repeated, dict([*kept.items()][-MOST_SURPRISES:])


def _spots(sensors: Sensors, time: float, rows: np.ndarray) -> list[str]:
    """Return a key for each of `rows`: its kind, its station, and its place to within a cell."""
    if sensors.fixed:
        return [*map(str, rows)]
    geometry = sensors.geometry
    assert geometry is not None and sensors.names is not None
    points = geometry.embed(sensors.positions(time)[rows]) / geometry.resolution
    columns = sensors.kinds[rows].tolist(), sensors.names[rows], (points.round() + 0.0).tolist()
    return [f"{kind} {fold(name)} {cell}" for kind, name, cell in zip(*columns, strict=True)]


def _places(
    sensors: Sensors, time: float, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the different places' positions, the place of each of `rows`, and each one's station.

    The levels of a profile are one place, and so are a station's records from within one cell. A
    place whose records name no station is a station of its own.
    """
    geometry = sensors.geometry
    assert geometry is not None
    keys = positions = geometry.columns(np.nan_to_num(sensors.positions(time)[rows]))
    names = np.full(len(rows), "", object) if sensors.names is None else sensors.names[rows]
    station = pd.factorize(names)[0]
    if names.any():
        points = geometry.embed(positions)
        points = points - points[np.unique(station, return_index=True)[1]][station]
        keys = np.column_stack([station, np.round(points / geometry.resolution) + 0.0])
    _, first, place = np.unique(keys, return_index=True, return_inverse=True, axis=0)
    owners = np.where(names[first] == "", len(rows) + np.arange(len(first)), station[first])
    return positions[first], place, owners


def _confirmed(
    sensors: Sensors,
    places: np.ndarray,
    place: np.ndarray,
    station: np.ndarray,
    misfit: np.ndarray,
    size: np.ndarray,
) -> np.ndarray:
    """Return, for each observation whose `size` exceeds 1, whether other stations bear it out."""
    from scipy.sparse import coo_array  # Slow to import, and most times have no suspect.
    from scipy.sparse.csgraph import connected_components

    geometry = sensors.geometry
    assert geometry is not None
    suspects, notable = size > 1, size > 1 / 2
    # Each place is two nodes of a graph, one for each sign, with its least and greatest misfit.
    node, misfit, nodes = 2 * place + (misfit > 0), np.abs(misfit), 2 * len(places)
    least, most, borne = np.full(nodes, np.inf), np.zeros(nodes), np.zeros(nodes)
    np.minimum.at(least, node[notable], misfit[notable])
    np.maximum.at(most, node[notable], misfit[notable])
    own, ranks = np.flatnonzero(most), range(1, min(NEIGHBOURS + 1, len(places)) + 1)
    near = geometry.tree(places).query(geometry.embed(places[own // 2]), ranks)[1]
    a, b = own.repeat(len(ranks)), (2 * near + own[:, None] % 2).ravel()
    agree = (a != b) & (least[a] <= AGREEMENT * most[b]) & (least[b] <= AGREEMENT * most[a])
    a, b = np.r_[a[agree], b[agree]], np.r_[b[agree], a[agree]]
    np.maximum.at(borne, a, AGREEMENT * most[b])
    group = connected_components(coo_array((np.ones(len(a)), (a, b)), (nodes, nodes)))[1]
    enough = pd.Series(station.repeat(2)).groupby(group).nunique().to_numpy()[group] >= WITNESSES
    return (enough[node] & (misfit <= borne[node]))[suspects]
