"""A researcher's own schedule, guidance, sampler, loss and network in the score filter."""

from dataclasses import dataclass
from functools import cache
from itertools import pairwise

import numpy as np
import pytest
import torch
from torch import nn

import scorefilter as sf

pytestmark = pytest.mark.filterwarnings("ignore::scorefilter.FilterWarning")


class Exploding(sf.Schedule):
    def alpha(self, tau):
        return torch.ones_like(tau)

    def beta(self, tau):
        return 2 * torch.sinh(4 * tau)


class Damped(sf.Guidance):
    def score(self, denoiser, log_likelihood, z, tau):
        return (1 - tau) * torch.autograd.grad(log_likelihood(z).sum(), z)[0]


def ddim(denoiser, z, taus, generator):
    alpha, beta = denoiser.schedule.alpha, denoiser.schedule.beta
    for tau, lower in pairwise(taus):
        x = denoiser(z, tau)
        z = alpha(lower) * x + beta(lower) / beta(tau) * (z - alpha(tau) * x)
    return z


def renoising(denoiser, z, taus, generator):
    """Ancestral steps, with noise from torch's global generator."""
    alpha, beta = denoiser.schedule.alpha, denoiser.schedule.beta
    for tau, lower in pairwise(taus):
        ratio = (alpha(tau) * beta(lower) / (alpha(lower) * beta(tau))) ** 2
        x = denoiser(z, tau)
        noise = ratio.sqrt() * (z - alpha(tau) * x) / beta(tau)
        z = alpha(lower) * x + beta(lower) * (noise + (1 - ratio).sqrt() * torch.randn_like(z))
    return z


def absolute(denoiser, x, generator):
    tau = torch.rand(len(x), 1, generator=generator)
    noise = torch.randn(x.shape, generator=generator)
    z = denoiser.schedule.alpha(tau) * x + denoiser.schedule.beta(tau) * noise
    return (denoiser(z, tau) - x).abs().mean(1)


def network(inputs, outputs, shape):
    return [nn.Linear, nn.Conv1d, nn.Conv2d][len(shape)](inputs, outputs, *[1] * bool(shape))


MODELS = {"bearing": sf.bearing, "lorenz96": sf.lorenz96, "basin": sf.basin}
PARTS = {
    "schedule": Exploding(),
    "guidance": sf.DPSGuidance(),
    "sampler": ddim,
    "loss": absolute,
    "network": network,
}


@cache
def run(model, kind=sf.ScoreFilter, **settings):
    filter = kind(**{"samples": 20, "train_steps": 3} | settings)
    return sf.assimilate(MODELS[model](), filter=filter, steps=2)


def differs(a, b):
    return not np.array_equal(a["mean"], b["mean"])


@pytest.mark.parametrize("part", PARTS)
@pytest.mark.parametrize(
    "model", ["bearing", "lorenz96", pytest.param("basin", marks=pytest.mark.slow)]
)
def test_each_part_is_in_use_and_changes_nothing_else(model, part):
    own, usual = run(model, **{part: PARTS[part]}), run(model)
    assert differs(own, usual) and (own["learned"] > 0).all()
    # The radius is fitted in the observed space alone.
    assert ("radius" in own) == ("radius" in usual) == (model != "bearing")
    assert own["rmse"].mean() < 3 * usual["rmse"].mean()


@pytest.mark.parametrize("model", ["bearing", "lorenz96"])
@pytest.mark.parametrize(
    ("part", "name", "function"),
    [
        ("sampler", "exponential", sf.exponential_sampler),
        ("sampler", "exponential", lambda *arguments: sf.exponential_sampler(*arguments)),
        ("sampler", "euler", sf.euler_sampler),
        ("loss", "denoising", lambda *arguments: sf.denoising_loss(*arguments)),
        ("loss", "sliced", sf.sliced_loss),
    ],
)
def test_one_of_our_parts_gives_the_same_as_a_function_and_by_name(model, part, name, function):
    assert not differs(run(model, **{part: name}), run(model, **{part: function}))


@pytest.mark.parametrize("model", ["bearing", "lorenz96"])
@pytest.mark.parametrize(
    "setting", [{"train_steps": 0}, {"warm_start": False}, {"network": sf.Network(width=7)}]
)
def test_training_the_warm_start_and_the_width_each_change_the_estimates(model, setting):
    assert differs(run(model, **setting), run(model))


@pytest.mark.parametrize("kind", [sf.ScoreFilter, sf.ConditionalFilter])
def test_a_cold_start_changes_neither_the_replay_nor_the_random_draws(kind):
    def memories(warm_start):
        steps, filter = [], kind(samples=12, train_steps=2, radius=10, warm_start=warm_start)
        results = sf.assimilate(sf.lorenz96(), filter=filter, steps=3, observers=[steps.append])
        memory = steps[-1].state.memory
        replay = memory["field"]["folds"] if "field" in memory else memory["conditional"]["replay"]
        return len(replay), results["mean"].values, results["std"].values

    (warm, mean, std), (cold, other, _) = memories(True), memories(False)
    assert warm == cold == 3
    assert (abs(mean - other) < 0.02 * std).all()


@pytest.mark.parametrize("space", ["state", "observed"])
@pytest.mark.parametrize("schedule", [sf.LinearSchedule(), sf.CosineSchedule(), Exploding()])
@pytest.mark.parametrize(
    ("sampler", "steps"),
    [
        ("exponential", 20),
        pytest.param("euler", 300, marks=pytest.mark.slow),
        pytest.param(ddim, 100, marks=pytest.mark.slow),
        pytest.param(renoising, 200, marks=pytest.mark.slow),
    ],
)
def test_any_schedule_and_sampler_give_kalmans_answer(space, schedule, sampler, steps, gap):
    mixing = [[0.9, 0.3, 0.0], [-0.2, 0.8, 0.3], [0.0, 0.0, 0.9]]
    line = {"geometry": sf.Grid(3), "observed": [0, 2], "process_std": 0.5, "obs_std": 0.7}
    model = sf.Model(transition=lambda x: x @ x.new_tensor(mixing).T, **line)
    linear = sf.linear(
        transition_matrix=mixing,
        observation_matrix=[[1, 0, 0], [0, 0, 1]],
        process_cov=0.25,
        obs_cov=0.49,
    )
    parts = {"schedule": schedule, "sampler": sampler, "sampler_steps": steps, "space": space}
    filter = sf.ScoreFilter(
        samples=4000,
        train_steps=0,
        guidance=sf.MomentGuidance(),
        radius=1e3,
        inflation=1.0,
        **parts,
    )
    y = [[1.5, -1.0], [0.5, -2.0]]
    exact = sf.assimilate(linear, y, filter=sf.KalmanFilter())
    assert max(gap(sf.assimilate(model, y, filter=filter), exact)) < 0.1


@pytest.mark.parametrize("model", ["bearing", "lorenz96"])
def test_the_papers_term_written_by_a_user_gives_our_result(model):
    own, ours = run(model, guidance=Damped()), run(model)
    assert (abs(own["mean"] - ours["mean"]) < 0.2 * ours["std"]).all()


@pytest.mark.parametrize("parent", [sf.DampedGuidance, sf.MomentGuidance])
def test_a_subclass_of_our_guidance_is_not_bypassed(parent):
    class Silent(parent):
        def score(self, denoiser, log_likelihood, z, tau):
            return 0 * super().score(denoiser, log_likelihood, z, tau)

    assert run("lorenz96", guidance=Silent())["spread"].min() > 0.3


@pytest.mark.parametrize("model", ["bearing", "lorenz96"])
def test_a_subclass_of_the_filter_has_its_overrides_called(model):
    called = set()

    def noted(name):
        return lambda *arguments: called.add(name) or getattr(sf.ScoreFilter, name)(*arguments)

    names = {"build", "fit", "weight", "noise", "batch_for", "solve", "times"}
    run(
        model,
        dataclass(kw_only=True)(type("Mine", (sf.ScoreFilter,), {n: noted(n) for n in names})),
    )
    assert called == names


@pytest.mark.parametrize(
    "model", ["bearing", "lorenz96", pytest.param("basin", marks=pytest.mark.slow)]
)
def test_new_samples_come_from_the_network(model):
    steps, filter = [], sf.ScoreFilter(samples=12, train_steps=1)
    model = MODELS[model]()
    sf.assimilate(model, filter=filter, steps=1, observers=[steps.append])
    state, generator = steps[-1].state, torch.Generator().manual_seed(0)
    x = filter.sample(model, state, 60, generator)
    spread = state.samples.std(0) + 1e-9
    assert ((x.mean(0) - state.samples.mean(0)) / spread).abs().mean() < 0.5
    assert 0.7 < x.std(0).mean() / spread.mean() < 1.3
    for weight in state.memory.get("field", state.memory)["carried"]["weights"]:
        weight.fill_(torch.nan)
    with pytest.raises(sf.FilterError, match="diverged"):
        filter.sample(model, state, 5, generator)


@pytest.mark.parametrize("ring", [False, True])
def test_the_learned_score_is_in_the_states_units(ring):
    # The forecast is N(5, 3²), and with an observation of 11 at sd 3 the posterior is N(8, 4.5).
    model = sf.Model(dim=4, transition=lambda x: x, prior_mean=5, prior_std=3, obs_std=3, ring=ring)
    filter = sf.ScoreFilter(samples=4000, train_steps=2, guidance=sf.MomentGuidance())
    online = sf.OnlineFilter(model, filter)
    online.step([11.0] * 4)
    x = np.linspace(2, 10, 8).reshape(2, 4)
    for found, expected in (
        (filter.score(model, online.state, x), (8 - x) / 4.5),
        (filter.score(model, online.state, x, forecast=True), (5 - x) / 9),
        (filter.score(model, online.state, x, 0.5, forecast=True), (5 - x) / 4.5),
    ):
        np.testing.assert_allclose(found, expected, atol=0.04)


class Backwards(sf.LinearSchedule):
    def alpha(self, tau):
        return tau

    def beta(self, tau):
        return 1 - tau


class Constant(sf.LinearSchedule):
    def alpha(self, tau):
        return 1.0


class Scalar(sf.Guidance):
    def score(self, denoiser, log_likelihood, z, tau):
        return log_likelihood(z)


def halting(denoiser, z, taus, generator):
    return denoiser(denoiser(z, taus[0])[:1], taus[1]).expand_as(z)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"schedule": "cosine"}, "filter/schedule=NAME"),
        ({"schedule": sf.CosineSchedule}, "an instance of"),
        ({"schedule": Backwards()}, "give it 1 - tau"),
        ({"schedule": Constant()}, "torch functions"),
        ({"guidance": Scalar()}, r"shape of z, \(20, 10\)"),
        ({"sampler": "heun"}, "exponential or euler, or a function"),
        ({"sampler": lambda z: z}, r"\(denoiser, z, taus, generator\)"),
        ({"sampler": lambda denoiser, z, taus, generator: None}, "must return the samples"),
        ({"sampler": halting}, "space=state"),
        ({"loss": lambda denoiser, x, generator: x.sum()}, "one loss for each sample"),
        ({"loss": lambda denoiser, x, generator: x.sum(1)}, "does not depend on the denoiser"),
        ({"space": "observed", "gaussian": False}, "space=state"),
    ],
)
def test_a_part_that_cannot_work_is_refused_with_the_fix(settings, message):
    with pytest.raises(sf.InputError, match=message):
        run("lorenz96", **settings)


def test_the_observed_space_needs_placed_sensors():
    with pytest.raises(sf.InputError, match="needs a model with a geometry"):
        run("bearing", space="observed")


def test_a_schedule_that_does_not_end_in_noise_is_warned_of():
    class Half(sf.LinearSchedule):
        def alpha(self, tau):
            return 1 - tau / 2

    with pytest.warns(sf.FilterWarning, match="biased"):
        sf.ScoreFilter(schedule=Half())


@pytest.mark.slow
def test_the_network_alone_tracks_lorenz96_and_needs_its_warm_start():
    warm, cold = (
        sf.assimilate(sf.lorenz96(), filter=sf.PaperFilter(guard=True, warm_start=start), steps=60)
        for start in (True, False)
    )
    assert warm["rmse"].mean() < 0.035 and cold["rmse"].mean() > 2 * warm["rmse"].mean()
