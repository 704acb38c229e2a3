"""One step's training of the conditional filter's network."""

from torch import Generator

from scorefilter.filters.base import Info
from scorefilter.filters.conditional import examples
from scorefilter.filters.conditional.features import Features
from scorefilter.filters.conditional.flow import ConditionalMatching
from scorefilter.filters.conditional.memory import Memory
from scorefilter.filters.learned import LearnedFilter
from scorefilter.geometry.canvas import Canvas
from scorefilter.networks.layers import ScoreNetwork
from scorefilter.training import replay

# The usual learning rate, which has halved after this many fits.
RATE, HALVING_FITS = 5e-3, 100
# The share of the averaged weights that one optimiser step keeps.
AVERAGING = 0.95


def train(
    filter: LearnedFilter,
    network: ScoreNetwork,
    features: Features,
    grid: Canvas | None,
    memory: Memory,
    generator: Generator,
) -> Info:
    """Fit to the replay and up to three quarters of the members. The result goes into `memory`."""
    layout, count, steps = features.layout, features.count, filter.train_steps
    rows = slice(0, examples.members_needed(layout, count - count // 4))
    u, contexts = features.u[rows], features.own(rows)
    fresh = examples.sampled(u, contexts, layout, grid, network.reach, generator)
    memory.replay = replay.extended(memory.replay, fresh)
    size = filter.batch_size or examples.batch_size(layout, count, fresh[0][0].numel())
    u, contexts = replay.drawn(memory.replay, 2 * size * steps, generator)
    task = ConditionalMatching(network, layout, u, contexts, size, generator)

    carried = memory.carried or ({"weights": memory.averaged} if memory.averaged else {})
    if not filter.warm_start:
        # New weights have no past, to be averaged with or to slow their learning.
        memory.averaged, memory.fits = [], 0
    # The floor keeps the network able to follow a system that changes.
    rate = (filter.learning_rate or RATE) * max(0.1, 1 / (1 + memory.fits / HALVING_FITS))
    memory.carried, found = filter.fit(network, task, carried, generator, steps, None, rate)
    weights, share = memory.carried["weights"], max(1 - AVERAGING**steps, 2 / (memory.fits + 2))
    memory.averaged = [
        old.lerp(new, share) if new.is_floating_point() else new
        for old, new in zip(memory.averaged or weights, weights, strict=True)
    ]
    memory.fits += 1
    return {"loss": found["loss"], "train_steps": found["train_steps"]}
