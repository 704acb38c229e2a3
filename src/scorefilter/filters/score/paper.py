"""The score filter in the paper's own form, in which the network is the whole score."""

from dataclasses import dataclass
from typing import ClassVar

from scorefilter.filters.score.filter import ScoreFilter
from scorefilter.filters.score.space import TIME_FEATURES
from scorefilter.geometry.canvas import Canvas
from scorefilter.models.model import Model
from scorefilter.networks.choice import Network
from scorefilter.networks.layers import ScoreNetwork
from scorefilter.networks.local import Local


@dataclass(kw_only=True)
class PaperFilter(ScoreFilter):
    """The `ScoreFilter` whose network is the whole score. It takes the same arguments.

    On a grid, its network is a convolution with some weights for each cell. The network must
    follow each new forecast and then come to rest, so in every fit the learning rate starts high
    and falls to zero.
    """

    gaussian: bool = False
    patience: int | None = None
    train_steps: int = 20
    learning_rate: float | None = 2e-3

    first_fit: ClassVar[int] = 20

    def prefers_convolution(self, model: Model) -> bool:
        return True

    def convolution(self, grid: Canvas, extras: int, spec: Network, features: int) -> ScoreNetwork:
        if self.gaussian:
            return super().convolution(grid, extras, spec, features)
        return Local(grid, TIME_FEATURES, spec.width or 16, spec.depth or 1, spec.kernel)

    def build(self, model: Model) -> ScoreNetwork:
        network = super().build(model)
        network.anneals = True
        return network
