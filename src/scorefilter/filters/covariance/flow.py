"""The network of the covariance, which makes further anomalies from each member's.

An anomaly a would be as likely a little to one side, so its first copies are its slopes ∂a. The
network scales these by the flow, and adds learned filters of a, which the flow gates. Each copy is
linear in one member's anomaly, and is left out with that member.

Anomalies that are made from the forecast's mean alone would lower one analysis's error by more.
They raise that of later forecasts, which the loss does not see, so the network makes none.
"""

from typing import NamedTuple

import torch
from torch import Generator, Tensor, nn

from scorefilter.filters.covariance.forecast import Forecast
from scorefilter.geometry.canvas import Canvas
from scorefilter.networks.gated import Gated
from scorefilter.networks.layers import Layer, channels_first, channels_last, padded

WIDTH, DEPTH, KERNEL = 16, 2, 5
# It is told this many numbers of each variable, and on a grid the mean's slope along each axis.
FEATURES = 4
# Features are cut off here, so that a stray cell looks like any large value.
LIMIT = 6.0


class Flow(NamedTuple):
    """What the network is given of one forecast. Each is (rows, *shape, channels).

    Attributes:
        features: One row, of the mean and the spread.
        anomalies: The members', in units of the local spread.
        first: The first copies of each, with a set of channels for each copy.
    """

    features: Tensor
    anomalies: Tensor
    first: Tensor


class FlowNetwork(nn.Module):
    """Gated convolutions on a grid. On a mesh, the same network sees one cell at a time."""

    def __init__(self, grid: Canvas, width: int | None) -> None:
        super().__init__()
        self.grid = grid
        self.axes = len(grid.periodic)
        width, channels = width or WIDTH, grid.channels
        inputs = channels * (FEATURES + self.axes + grid.masked)
        copies = channels * max(self.axes, 1)
        self.sizes = [copies, width]
        self.trunk = Gated(inputs, copies + width, width, DEPTH, self.axes, 3)
        self.filters = Layer(channels, width, KERNEL if self.axes else 1, self.axes or 1)
        self.mix = Layer(width, copies, 1, self.axes or 1)

    @torch.no_grad()
    def reset(self, generator: Generator) -> None:
        """Draw new weights. The gates start shut, so the copies start as the first ones."""
        self.trunk.reset(generator)
        for layer in (self.filters, self.mix):
            layer.weight.normal_(0, layer.weight[0].numel() ** -0.5, generator=generator)
            layer.bias.zero_()

    def inputs(self, forecast: Forecast) -> Flow:
        """Return the forecast as the network sees it, in units that the forecast itself sets."""
        space, grid, spread = forecast.space, self.grid, forecast.local_spread
        assert space is not None
        # A cell that never varies, such as land, says nothing about the others.
        mask = grid.spread((spread > 0).to(spread)[None])
        mean = grid.spread(forecast.mean[None]) * mask
        mean = mask * (mean - _over_cells(mean, mask))
        small, middle = (grid.spread(own) * mask for own in space.bands(grid.gather(mean))[:2])
        log_spread = (spread / forecast.field_spread).nan_to_num(1).clamp(min=0.01).log()
        sized = [_sized(own, mask) for own in (*self._slopes(mean, mask), mean, small, middle)]
        features = [*sized, 2 * grid.spread(log_spread[None]), *[mask] * grid.masked]

        standard = (forecast.anomalies / spread).nan_to_num_(0, 0, 0)
        anomalies = grid.spread(standard)
        first = self._slopes(anomalies, mask) or [grid.spread(space.bands(standard)[0])]
        parts = (features, [anomalies], [_sized(own, mask) for own in first])
        return Flow(*(torch.cat(own, 1).movedim(1, -1).to(self.mix.bias) for own in parts))

    def forward(self, flow: Flow, dim: int) -> Tensor:
        """Return the copies, (sets · members, dim). Estimated parameters get zeros."""
        seen = self.trunk(self._padded(flow.features, self.trunk.reach))
        scales, gates = (0.5 * seen).tanh().split(self.sizes, -1)
        filtered = self._through(self.filters, self._padded(flow.anomalies, KERNEL // 2))
        copies = flow.first * (1 + scales) + self._through(self.mix, filtered * gates)

        sets = copies.movedim(-1, 1).unflatten(1, (-1, self.grid.channels)).transpose(0, 1)
        return nn.functional.pad(self.grid.gather(sets.flatten(0, 1)), (0, dim - self.grid.dim))

    def _slopes(self, values: Tensor, mask: Tensor) -> list[Tensor]:
        """Return, for each axis, the mean difference to a cell's neighbours, where it has any."""
        found = []
        for axis, wraps in enumerate(self.grid.periodic, 2):
            joined = mask * mask.roll(-1, axis)
            if not wraps:
                joined.select(axis, -1).zero_()
            ahead = joined * (values.roll(-1, axis) - values)
            sides = joined + joined.roll(1, axis)
            found.append((ahead + ahead.roll(1, axis)) / sides.clamp(min=1))
        return found

    def _padded(self, fields: Tensor, reach: int) -> Tensor:
        return padded(fields, self.grid, reach) if self.axes else fields

    def _through(self, layer: Layer, x: Tensor) -> Tensor:
        """Apply a layer to (rows, *shape, channels)."""
        return channels_last(layer(channels_first(x)), self.axes or 1)


def _over_cells(values: Tensor, mask: Tensor) -> Tensor:
    """Return each channel's mean over the rows and cells of (rows, channels, *shape)."""
    cells = tuple(range(2, values.ndim))
    return values.mean(0, keepdim=True).sum(cells, True) / mask.sum(cells, True).clamp(min=1)


def _sized(values: Tensor, mask: Tensor) -> Tensor:
    """Return the values in units of their channel's root mean square."""
    size = _over_cells(values.square(), mask).sqrt()
    return (values / size).nan_to_num(0, 0, 0).clamp(-LIMIT, LIMIT)
