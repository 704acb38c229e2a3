import logging
import signal
from dataclasses import replace

import pytest
import torch
from torch.optim.optimizer import register_optimizer_step_post_hook

import scorefilter as sf
from scorefilter.networks.dense import Dense
from scorefilter.numerics.random import normal, stream, uniform
from scorefilter.training.learner import Learner

MODEL = sf.linear(beta=0, obs_std=1e3)
CPU = torch.device("cpu")


def two_peaks(count, right, generator):
    """Peaks of width 0.25 at −1 and 1, with the share `right` of the mass at 1."""
    sign = 2.0 * (uniform((count, 1), generator) < right) - 1
    return sign + 0.25 * normal((count, 1), generator)


class Line:
    """Fit y = 2x. The held-out loss is scripted."""

    settles = False

    def __init__(self, network, held_out=(), error=None):
        self.network, self.script, self.error = network, iter(held_out), error
        self.x = torch.linspace(-1, 1, 8)[:, None]

    def loss(self):
        if self.error:
            raise self.error
        self.on_term = signal.getsignal(signal.SIGTERM)
        return (self.network(self.x[..., None], self.x)[..., 0] - 2 * self.x).square().mean()

    def held_out(self):
        return torch.tensor(next(self.script))


def learner(warm_start=True):
    network = Dense(1, 1, 1, 1, 4, 1)
    return Learner(network, CPU, "32-true", warm_start), network


# The gap holds 0.3% of the true mass, and 20% of a Gaussian's. The sliced loss is the noisier.
@pytest.mark.parametrize(
    ("loss", "steps", "gap"), [("denoising", 1200, 0.03), ("sliced", 400, 0.07)]
)
@pytest.mark.slow
def test_training_reproduces_two_peaks_where_the_untrained_model_fails(loss, steps, gap):
    generator = stream(0, 0, "test")
    state = sf.State(0.0, two_peaks(1000, 0.7, generator))
    trained = sf.ScoreFilter(train_steps=steps, patience=None, learning_rate=4e-3, loss=loss)
    x = trained.sample(MODEL, state, 5000, generator)
    assert (x > 0).double().mean() == pytest.approx(0.7, abs=0.06)
    assert (x.abs() < 0.3).double().mean() < gap
    assert x[x > 0].mean() == pytest.approx(1, abs=0.08)
    assert x[x < 0].mean() == pytest.approx(-1, abs=0.1)
    untrained = sf.ScoreFilter(train_steps=0).sample(MODEL, state, 5000, generator)
    assert (untrained.abs() < 0.3).double().mean() > 0.18


@pytest.mark.parametrize("warm_start", [True, False])
def test_the_optimiser_steps_at_every_filtering_step(warm_start):
    counts, weights, taken = [], [], []

    def note(step):
        counts.append(len(taken))
        weights.append(step.state.memory["carried"]["weights"][-2])

    hook = register_optimizer_step_post_hook(lambda *_: taken.append(1))
    try:
        filter = sf.ScoreFilter(train_steps=7, warm_start=warm_start)
        sf.assimilate(sf.double_well(), filter=filter, steps=4, observers=[note])
    finally:
        hook.remove()
    # The first seven are on the prior.
    assert counts == [14, 21, 28, 35]
    assert all(not torch.equal(weights[k], weights[k + 1]) for k in range(3))


@pytest.mark.slow
def test_a_warm_start_reaches_a_lower_held_out_loss_on_a_slowly_changing_prior():
    losses = {}
    for warm_start in (True, False):
        filter = sf.ScoreFilter(
            train_steps=20, learning_rate=3e-3, patience=9, warm_start=warm_start
        )
        data, generator = stream(0, 0, "data"), stream(0, 0, "filter")
        state, curve = filter.start(MODEL, 0.0, generator), []
        for k in range(14):
            state = replace(state, samples=two_peaks(300, 0.4 + 0.01 * k, data))
            state, info = filter.update(MODEL, state, torch.zeros(1), generator)
            curve.append(info["held_out"])
        losses[warm_start] = sum(curve[-6:]) / 6
    assert losses[True] < 0.9 * losses[False]


def test_two_warm_fits_equal_one_long_fit():
    (whole, a), (split, b) = learner(), learner()
    once, _ = whole.fit(Line(a), {}, stream(0, 0, "test"), 30, 0.01)
    half, _ = split.fit(Line(b), {}, stream(0, 0, "test"), 15, 0.01)
    for _ in range(2):  # The second pass shows that the first left `half` untouched.
        twice, _ = split.fit(Line(b), half, stream(1, 0, "test"), 15, 0.01)
        assert all(map(torch.equal, once["weights"], twice["weights"]))


def test_a_cold_start_has_no_callback_and_ignores_what_is_carried():
    cold, network = learner(warm_start=False)
    first, _ = cold.fit(Line(network), {}, stream(0, 0, "test"), 5, 0.01)
    again, _ = cold.fit(Line(network), first, stream(0, 0, "test"), 5, 0.01)
    assert not cold.trainer.callbacks
    assert all(map(torch.equal, first["weights"], again["weights"]))


def test_training_stops_when_the_held_out_loss_stops_falling():
    fitter, network = learner()
    task = Line(network, [5.0, 4.0, 3.0, 3.5, 1.0])
    _, info = fitter.fit(task, {}, stream(0, 0, "test"), 1000, 0.01, patience=1)
    assert info["train_steps"] == 30


def test_a_fit_leaves_signals_logging_and_output_alone(capfd):
    before = signal.getsignal(signal.SIGTERM), signal.getsignal(signal.SIGINT)
    level = logging.getLogger("lightning.pytorch").level
    fitter, network = learner()
    task = Line(network)
    fitter.fit(task, {}, stream(0, 0, "test"), 1, 0.01)
    assert task.on_term == before[0]
    with pytest.raises(KeyboardInterrupt):
        fitter.fit(Line(network, error=KeyboardInterrupt()), {}, stream(0, 0, "test"), 1, 0.01)
    assert (signal.getsignal(signal.SIGTERM), signal.getsignal(signal.SIGINT)) == before
    assert logging.getLogger("lightning.pytorch").level == level
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("precision", "dtype"), [("64-true", torch.float64), ("bf16-mixed", torch.float32)]
)
def test_other_precisions_learn(precision, dtype):
    filter = sf.ScoreFilter(train_steps=150, patience=None, learning_rate=5e-3, precision=precision)
    generator = stream(0, 0, "test")
    state = sf.State(0.0, two_peaks(300, 0.5, generator))
    state, _ = filter.update(MODEL, state, torch.zeros(1), generator)
    assert state.memory["carried"]["weights"][0].dtype == dtype
    assert (filter.sample(MODEL, state, 3000, generator).abs() < 0.3).double().mean() < 0.12
    assert torch.get_default_dtype() == torch.float32
