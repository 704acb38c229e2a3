"""Watching a forecast on its way, to predict each record at its own time or over its own span.

The forecast is read at a few *nodes* in time. A record's prediction is a weighted sum of those
readings, h = Σₖ wₖ g(x(tₖ), tₖ), in which the weights interpolate or average.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from scorefilter.errors import InputError
from scorefilter.models.dynamics import Dynamics
from scorefilter.observations.late import Late
from scorefilter.observations.sources import Spans

# Up to this many different times each get a stop. Otherwise the gap is cut into so many pieces.
PIECES = 12
# Of a model's own steps, at most this many are read in one gap.
MAX_NODES = 256
# Any share of a step that is no simple fraction shows whether the model can stop within one.
ODD = 0.3819


@dataclass
class Watch:
    """Gathers the predictions of one forecast. `Dynamics.advance` calls it at each node.

    Attributes:
        nodes: (nodes,) the gap's start, the stops, and its end.
        knots, degree: Those of the nodes through which the spline in time goes, and its degree.
        members: How many of the forecast's rows are read.
        earlier: For spans that began before this gap, the `rows` of their records, and the part of
            their means so far, as `values` (members, those).
        then, now: (members, records) h so far, and g at the latest node.
    """

    spans: Spans
    nodes: np.ndarray
    knots: np.ndarray
    degree: int
    members: int
    earlier: dict[str, Tensor] | None
    seen: int = field(default=0, init=False)
    then: Tensor = field(init=False)
    now: Tensor = field(init=False)
    last: Tensor = field(init=False)

    @classmethod
    def of(
        cls,
        dynamics: Dynamics,
        whole_steps: bool,
        spans: Spans,
        gap: tuple[float, float],
        members: int,
        earlier: dict[str, Tensor] | None,
    ) -> "Watch":
        """Choose the nodes. With `whole_steps`, the model may not be stopped within a step."""
        start, end = gap
        flexible = not whole_steps and _can_cross(dynamics, start, start + ODD * dynamics.step)
        instants = np.union1d(spans.ends[spans.begins == spans.ends], gap)
        # An instant that has a stop of its own needs no interpolation.
        stops = instants if flexible and len(instants) <= PIECES + 2 else np.array(gap)
        if len(stops) == len(instants) and (spans.begins == spans.ends).all():
            return cls(spans, stops, stops, 1, members, earlier)
        steps = max(1, math.ceil((end - start) / dynamics.step - 1e-3))
        if flexible:
            steps *= math.ceil(PIECES / steps)
        counts = np.union1d(np.arange(0, steps, math.ceil(steps / MAX_NODES)), steps)
        knots = np.linspace(start, end, steps + 1)[counts]
        # Where a control changes, the path has a corner, round which a cubic would swing.
        corners = [edge for _, edge, _ in dynamics.pieces(start, end)][:-1] * flexible
        knots = np.union1d(knots, corners)
        degree = 3 if flexible and not corners else 1
        return cls(spans, np.union1d(knots, stops), knots, degree, members, earlier)

    def on(self, dynamics: Dynamics) -> Dynamics:
        """Return the dynamics that stop at the nodes, and show this watch their first forecast."""
        return replace(dynamics, stops=tuple(self.nodes[1:-1].tolist()), watch=self)

    def __call__(self, time: float, x: Tensor) -> None:
        if self.finished or len(x) < self.members or time != self.nodes[self.seen]:
            return
        if not self.seen:
            self.then = self._so_far(x)
        weights = x.new_tensor(self._weights(self.seen))
        if self._timed.any():
            self._read_between(time, x[: self.members])
        self.seen += 1
        if self.finished or weights.any():
            self.now = self.spans.sensors.read(x[: self.members], time).clone()
            self.then = self.then + torch.where(weights != 0, weights * self.now, 0)

    @property
    def finished(self) -> bool:
        return self.seen == len(self.nodes)

    @cached_property
    def _timed(self) -> np.ndarray:
        """(records,) the instants between nodes, if an operator depends on the time itself.

        It may change faster than the state, as the sun's angle does, and must not be interpolated.
        """
        spans, function = self.spans, self.spans.sensors.function
        between = (spans.begins == spans.ends) & ~np.isin(spans.ends, self.nodes)
        return between & (function is not None and "t" in function.wants)

    def _read_between(self, time: float, x: Tensor) -> None:
        """Read those since the last node, from the states on a straight line between the two."""
        ends, last = self.spans.ends, self.nodes[max(self.seen - 1, 0)]
        for own in np.unique(ends[self._timed & (last < ends) & (ends < time)]).tolist():
            found = self.spans.sensors.read(self.last.lerp(x, (own - last) / (time - last)), own)
            rows = torch.from_numpy(self._timed & (ends == own)).to(x.device)
            self.then = torch.where(rows, found, self.then)
        self.last = x.clone()

    def _so_far(self, x: Tensor) -> Tensor:
        found = x.new_zeros(self.members, len(self.spans.rows))
        if self.earlier is not None:
            order = np.argsort(self.spans.rows)
            rows = self.earlier["rows"].numpy(force=True)
            columns = order[np.searchsorted(self.spans.rows, rows, sorter=order)]
            found[:, columns.tolist()] = self.earlier["values"].to(x)
        return found

    def _weights(self, node: int) -> np.ndarray:
        """Return (records,) a node's basis function at each time, or its mean over each span."""
        from scipy.interpolate import make_interp_spline

        nodes, begins, ends = self.nodes, self.spans.begins, self.spans.ends
        basis = make_interp_spline(self.knots, self.knots == nodes[node], self.degree)
        weights = np.where(np.isin(ends, nodes), ends == nodes[node], basis(ends) * ~self._timed)
        lasting = ends > begins
        if lasting.any():
            edges = np.stack([begins, ends])[:, lasting].clip(nodes[0], nodes[-1])
            before, after = basis.antiderivative()(edges)
            weights[lasting] = (after - before) / (ends - begins)[lasting]
        return weights

    def take(self, origins: Tensor) -> None:
        """Follow the replacement of members that blew up, given each new one's former row."""
        self.then, self.now = self.then[origins], self.now[origins]

    @property
    def lags(self) -> Tensor:
        """(due,) how far the middle of each record that is due lies back, in lengths of the gap."""
        spans, (start, end) = self.spans, self.nodes[[0, -1]]
        middles = (spans.begins + spans.ends)[: spans.due] / 2
        return self.then.new_tensor((end - middles) / (end - start))

    def late(self) -> Late | None:
        """Return how the records that are due depart from g at the gap's end, if any does."""
        if not self.finished:
            raise InputError(
                "timing=exact reads the forecast on its way, but this filter does not take all its "
                "samples through the model together. Use timing=nearest."
            )
        due, lags = self.spans.due, self.lags
        if not lags.any():
            return None
        return Late.of(self.then[:, :due], self.now[:, :due], lags, self.spans.sensors.kinds[:due])

    def unfinished(self) -> dict[str, Any] | None:
        """Return the next gap's `earlier`."""
        due, rows = self.spans.due, self.spans.rows
        if due == len(rows):
            return None
        return {"rows": torch.from_numpy(rows[due:].copy()), "values": self.then[:, due:]}


def _can_cross(dynamics: Dynamics, start: float, end: float) -> bool:
    try:
        dynamics.divide(start, end)
    except InputError:
        return False
    return True
