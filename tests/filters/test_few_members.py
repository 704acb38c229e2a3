"""The conditional filter with a small ensemble on a field."""

from contextlib import nullcontext

import numpy as np
import pytest
import torch

import scorefilter as sf
from scorefilter.filters.base import State
from scorefilter.filters.conditional.correction import corrected
from scorefilter.filters.conditional.features import Features, update_climate
from scorefilter.filters.conditional.layout import Layout
from scorefilter.filters.conditional.memory import Memory
from scorefilter.filters.conditional.pairs import Pairs, Simulated
from scorefilter.filters.conditional.transport import Transport
from scorefilter.filters.conditional.trust import RealSkill, Skill, replaces
from scorefilter.filters.covariance.gain import Departures
from scorefilter.geometry.windows import taper
from scorefilter.numerics.random import normal, stream

pytestmark = pytest.mark.filterwarnings("ignore::scorefilter.FilterWarning")

CHAOTIC = {"beta": 0, "integrator": "rk4", "observation": "identity", "shocks": False}


def sparse(dim):
    return sf.lorenz96(dim, dt=0.4, substeps=8, stride=2, obs_std=0.5**0.5, spin_up=True, **CHAOTIC)


def late(results, name="rmse"):
    return float(results[name][0, results.sizes["time"] // 2 :].mean())


def pairs_of(model, x, y, radius):
    """Return the pairs of a base that leaves no member out, so that the LETKF stands in."""
    likelihood = sf.Likelihood(model.sensors, y, 1.0)
    simulated = Simulated.of(x, likelihood, stream(0, 0, "pairs"))
    return Pairs.of(x, likelihood, simulated, Departures(x[None][:0], x[:0]), radius)


def judged(pairs, corrections):
    """Return what the real reading shows of corrections (2, dim) to the pairs' own analysis."""
    analysis = pairs.mean + pairs.wide.whole[0] + pairs.residuals - pairs.residuals.mean(0)
    nudge = pairs.innovations[:2].diff(dim=0)
    return RealSkill().add(pairs.likelihood, analysis, corrections, nudge)


@pytest.mark.parametrize("members", [8, 30])
@pytest.mark.parametrize("radius", [None, 3.5])
def test_left_out_analyses_equal_kalman_analyses_of_the_other_members(members, radius):
    generator, model = stream(0, 0, "test"), sf.linear(12, ring=True, obs_std=0.7)
    x, y = normal((members, 12), generator).cumsum(1), normal((12,), generator)
    pairs = pairs_of(model, x, y, radius)
    for j, cell in [(0, 0), (3, 7), (members - 1, 11)]:
        others = np.delete(x.numpy(), j, 0)
        gaps = abs((np.arange(12) - cell + 6) % 12 - 6)
        root = np.sqrt(taper(gaps, radius or 1e9)) / 0.7
        cov = np.cov(others.T)
        gain = cov[cell] * root @ np.linalg.inv(root[:, None] * cov * root + np.eye(12)) * root
        for found, reading in ((pairs.wide.own, x[j] + pairs.errors[j]), (pairs.wide.real, y)):
            assert found[j, cell] == pytest.approx(gain @ (reading.numpy() - others.mean(0)))
        assert pairs.variance[j, cell] == pytest.approx(cov[cell, cell] - gain @ cov[cell])


@pytest.mark.parametrize(
    "geometry",
    [sf.Grid(15, periodic=True), sf.Grid((5, 6), 2), sf.Points(np.arange(9.0))],
    ids=repr,
)
def test_given_the_running_statistics_no_feature_depends_on_the_member_left_out(geometry):
    generator, model = stream(0, 0, "test"), sf.linear(geometry=geometry)
    x, y = normal((10, model.dim), generator), normal((model.dim,), generator)
    layout = Layout.of(model, sf.Network(), flow=True)
    climate = update_climate(None, pairs_of(model, x, y, 3.0), layout)
    moved = x.index_add(0, torch.tensor([4]), 2 * normal((1, model.dim), generator))
    first, second = (
        Features(pairs_of(model, z, y, 3.0), layout, climate, generator).real(slice(3, 5))
        for z in (x, moved)
    )
    assert torch.allclose(first[1], second[1], atol=2e-3)
    assert (first[0] - second[0]).abs().flatten(0, -2).amax(0).min() > 0.01


def test_the_member_left_out_reaches_its_features_through_the_running_statistics():
    generator, model = stream(0, 0, "test"), sf.linear(15, ring=True)
    x, y = normal((10, 15), generator), normal((15,), generator)
    layout = Layout.of(model, sf.Network(), flow=True)
    moved = x.index_add(0, torch.tensor([4]), 2 * normal((1, 15), generator))
    both, climate, leaks = [pairs_of(model, z, y, 3.0) for z in (x, moved)], None, []
    for _ in range(50):
        climates = [update_climate(climate, pairs, layout) for pairs in both]
        first, second = (
            Features(pairs, layout, own, generator).real(slice(4, 5))
            for pairs, own in zip(both, climates, strict=True)
        )
        climate = climates[0]
        leaks.append(float((first - second).abs().max()))
    # The statistics are means over steps, so this step's share in them falls as 1/steps.
    assert leaks[0] > 0.1
    assert [10 * leaks[9], 50 * leaks[49]] == pytest.approx([leaks[0]] * 2, rel=0.05)


@pytest.mark.parametrize(("factor", "best"), [(0.5, 0), (-0.5, 0)])
def test_real_readings_show_that_changing_an_exact_gain_is_worthless(factor, best):
    # Scaling the increment fits the readings better or worse, and never the truth.
    generator, model = stream(0, 0, "test"), sf.linear(3000, ring=True)
    x = normal((60, 3000), generator)
    x = (x - x.mean(0)) / x.std(0)
    pairs = pairs_of(model, x, 2**0.5 * normal((3000,), generator), 0.4)
    least, most = judged(pairs, factor * pairs.wide.whole[:2]).weights()
    assert best - 0.3 < least < best < most < best + 0.3


def test_real_readings_find_the_weight_that_removes_a_bias():
    generator, model = stream(0, 0, "test"), sf.linear(3000, ring=True)
    x = normal((60, 3000), generator)
    pairs = pairs_of(model, (x - x.mean(0)) / x.std(0), 1 + normal((3000,), generator), 0.4)
    # The truth is 1 and the analysis ½ on average, so half of a correction of 1 is right.
    least, most = judged(pairs, torch.ones(2, 3000).double()).weights()
    assert 0.4 < least < 0.5 < most < 0.6


@pytest.mark.parametrize(("error", "expected"), [(0.0, True), (0.5, False)])
def test_a_gain_on_members_does_not_count_if_real_readings_show_a_greater_loss(error, expected):
    generator, model = stream(0, 0, "test"), sf.linear(3000, ring=True)
    x = normal((60, 3000), generator)
    pairs = pairs_of(model, (x - x.mean(0)) / x.std(0), 2**0.5 * normal((3000,), generator), 0.4)
    real = judged(pairs, error * normal((1, 3000), generator).expand(2, -1))
    # The exact analysis has a variance of ½, to which this correction adds half as much again.
    assert real.size / real.error == pytest.approx(2 * error**2, rel=0.1)
    assert replaces(Skill(total=0.2, variance=1e-6, weight=1.0), real, False, 0.5) == expected


def test_a_weak_update_asks_more_of_the_network():
    skill = Skill(total=0.06, variance=1e-6, weight=1.0)
    assert replaces(skill, RealSkill(), False, 0.5) and not replaces(skill, RealSkill(), True, 0.02)


@pytest.mark.parametrize("model", [sparse(40), sf.lorenz63()], ids=["ring", "no geometry"])
def test_without_its_network_it_is_the_hybrid_filter(model):
    ours, hybrid = (
        sf.assimilate(model, filter=filter, steps=5)
        for filter in (sf.ConditionalFilter(samples=10, train_steps=0), sf.HybridEnKF(samples=10))
    )
    assert ours["mean"].equals(hybrid["mean"]) and ours["std"].equals(hybrid["std"])


@pytest.mark.parametrize("settings", [{"radius": 2.0}, {"radius": np.inf, "archive": 0}], ids=str)
def test_the_bases_response_to_a_nudge_is_the_difference_of_two_analyses(settings):
    generator, model = stream(0, 0, "test"), sf.linear(12, ring=True, obs_std=0.7)
    state = State(1.0, normal((9, 12), generator).cumsum(1))
    y, nudge = normal((12,), generator), normal((1, 12), generator)
    filter, asked = sf.HybridEnKF(**settings), Departures(nudge[None][:0], nudge)
    (first, _, response), (second, *_) = (
        filter.respond(model, state, sf.Likelihood(model.sensors, v, 1.0), generator, None, asked)
        for v in (y, y + nudge[0])
    )
    assert torch.allclose(response.shared[0], (second.samples - first.samples).mean(0))


@pytest.mark.parametrize(("mixing", "localised"), [(0.0, True), (0.1, False)])
def test_a_likelihood_of_one_cell_a_reading_is_localised_without_being_told(mixing, localised):
    def law(x):
        return torch.distributions.Normal(x + mixing * x.roll(32, 1), 0.3)

    model = sf.Model(geometry=sf.Grid((10, 10)), transition=lambda x: x, likelihood=law)
    results = sf.assimilate(model, filter=sf.ConditionalFilter(samples=16, train_steps=0), steps=1)
    assert ("radius" in results) == localised
    # The exact posterior has a standard deviation of 0.29.
    assert (results["rmse"] < 0.4).all() == localised


@pytest.mark.parametrize(("stored", "reach"), [(None, 10), ({}, 6)], ids=["new", "version 0.2"])
def test_on_a_wide_map_a_new_network_sees_further_and_a_stored_one_as_far_as_it_did(stored, reach):
    model = sf.linear(geometry=sf.Grid((48, 48)), observed=range(0, 48**2, 97))
    filter, y = sf.ConditionalFilter(samples=8, train_steps=1), np.zeros(24)
    online = sf.OnlineFilter(model, filter)
    online.step(y)
    if stored is not None:
        memory = online.state.memory["conditional"]
        del memory["layout"]["dilation"], memory["replay"]
        online.step(y)
    network = filter.network_for(model, torch.device("cpu"))
    context = torch.zeros(1, 41, 41, network.layers[0].weight.shape[1], requires_grad=True)
    output = network(context)
    middle = output.shape[1] // 2
    (gradient,) = torch.autograd.grad(output[0, middle, middle].sum(), context)
    assert gradient[0, 20].any(1).nonzero().max() - 20 == reach


def test_a_correction_that_ignores_the_reading_does_not_move_the_mean():
    generator, model = stream(0, 0, "test"), sf.linear(30, ring=True)
    pairs = pairs_of(model, normal((12, 30), generator), normal((30,), generator), 3.0)
    layout = Layout.of(model, sf.Network(), flow=True)
    features = Features(pairs, layout, update_climate(None, pairs, layout), generator)
    network, found = layout.build(None), []
    for constant in (0.0, 1.0):
        for name, weights in network.named_parameters():
            weights.data.fill_(constant * name.endswith("bias"))
        transport = Transport(network, features, model.geometry, lambda _: nullcontext())
        # Real readings have confirmed the network, as far as this memory goes.
        base = State(
            1.0, pairs.mean + pairs.wide.whole[0] + pairs.residuals - pairs.residuals.mean(0)
        )
        memory = Memory(real=RealSkill(1e6, 1e6, 1.0))
        increments = Departures(pairs.wide.own[None][:0], pairs.wide.whole)
        state, info = corrected(base, increments, transport, memory, 1.0)
        assert info["learned"] == pytest.approx(1, abs=1e-4) and not memory.moves
        assert (state.samples - base.samples).abs().max() < 1e-6
        found.append(transport.members()[0])
    assert transport.corrections().min() > 0.3
    assert torch.allclose(*found, atol=1e-5)


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    """A saved filter that has learned sparse Lorenz-96 with 12 members, and its results."""
    twin = sf.assimilate(
        sparse(160), filter=sf.LETKF(samples=12, radius=3, inflation=1.1), steps=110
    )
    start = twin["truth"].values[0, 0]
    model = sf.lorenz96(
        160, dt=0.4, substeps=8, stride=2, obs_std=0.5**0.5, prior_mean=start, **CHAOTIC
    )
    online = sf.OnlineFilter(model, sf.ConditionalFilter(samples=12, train_steps=3))
    records = [online.step(y) for y in twin["observations"].values[0, 1:]]
    path = tmp_path_factory.mktemp("trained") / "filter.pt"
    online.save(path)
    return path, records, twin


@pytest.mark.slow
def test_twelve_members_learn_to_beat_a_tuned_letkf(trained):
    _, records, twin = trained
    means = np.array([record["mean"] for record in records[-50:]])
    error = np.sqrt(np.square(means - twin["truth"].values[0, -50:]).mean(1)).mean()
    assert all(record["learned"] == 1 for record in records[-50:])
    assert error < 0.85 * twin["rmse"][0, -50:].mean()
    assert np.mean([record["spread"] for record in records[-50:]]) == pytest.approx(error, rel=0.2)


@pytest.mark.slow
def test_a_frozen_network_serves_a_ring_of_another_size(trained):
    frozen, bare = (
        sf.assimilate(sparse(240), filter=sf.ConditionalFilter(samples=12, **settings), steps=30)
        for settings in ({"pretrained": trained[0], "train_steps": 0}, {"train_steps": 0})
    )
    assert frozen["learned"][0, 5:].all() and not frozen["train_steps"].any()
    assert late(frozen) < 0.85 * late(bare)


@pytest.mark.slow
def test_a_pretrained_network_goes_on_learning(trained):
    filter = sf.ConditionalFilter(samples=20, pretrained=str(trained[0]), train_steps=1)
    results = sf.assimilate(sparse(40), filter=filter, steps=3)
    assert results["train_steps"].all() and results["learned"].all()


@pytest.mark.parametrize(
    ("model", "settings", "reason"),
    [
        (sf.lorenz63(), {}, "is for a Grid"),
        (sf.linear(geometry=sf.Grid((4, 4))), {}, "is for 1 axes"),
        (sf.linear(geometry=sf.Grid(9, 2)), {}, "is for 1 fields"),
        (sf.lorenz96(), {"network": sf.Network(width=7)}, "has width 32"),
        (sf.lorenz96(), {"flow": False}, "flow=True"),
        (sf.lorenz96(), {"pretrained": "tests/compatibility/format_1/online.pt"}, "version 0.1"),
        (sf.lorenz96(), {"pretrained": "tests/compatibility/format_1/finished"}, "no trained"),
        (sf.lorenz96(), {"pretrained": "tests"}, "no finished run"),
        (sf.lorenz96(), {"pretrained": "README.md"}, "not a scorefilter"),
    ],
)
@pytest.mark.slow
def test_a_network_that_does_not_fit_is_refused(trained, model, settings, reason, request):
    path = request.config.rootpath / settings.get("pretrained", trained[0])
    filter = sf.ConditionalFilter(**settings | {"pretrained": path})
    with pytest.raises(sf.InputError, match=reason):
        sf.assimilate(model, filter=filter, observers=[pytest.fail])


@pytest.mark.slow
def test_where_nothing_is_to_be_learned_it_matches_a_tuned_letkf_and_seldom_trains():
    model = sf.lorenz96(40, dt=0.05, obs_std=1, prior_std=0.1, spin_up=True, **CHAOTIC)
    ours, tuned = (
        sf.assimilate(model, steps=300, filter=filter)
        for filter in (
            sf.ConditionalFilter(samples=10, train_steps=1),
            sf.LETKF(samples=10, radius=10, inflation=1.03),
        )
    )
    assert late(ours) < 1.1 * late(tuned)
    assert late(ours, "train_steps") < 0.3


@pytest.mark.parametrize(
    "geometry",
    [
        sf.Grid(30, 2),
        sf.Grid((7, 30), 2, periodic=(True, False)),
        sf.Grid((4, 5, 3)),
        sf.Points(np.random.default_rng(0).uniform(0, 9, (70, 2)), 2),
    ],
    ids=repr,
)
@pytest.mark.slow
def test_the_network_learns_a_skewed_field_on_any_geometry(geometry):
    def error(**settings):
        filter = sf.ConditionalFilter(samples=16, radius=0.3, **settings)
        return late(sf.assimilate(model, filter=filter, steps=16))

    model = sf.Model(
        geometry=geometry,
        transition=lambda x, noise, spread: (spread * noise).tanh() * 2,
        parameters={"spread": 10},
        obs_std=0.8,
    )
    model = sf.estimate_parameters(model, {"spread": (10, 0.01)})
    small = sf.Network(width=16, depth=1, kernel=1)
    assert error(network=small, learning_rate=0.02) < 0.85 * error(train_steps=0)


@pytest.mark.slow
def test_sparse_lorenz96_with_400_samples_keeps_its_headline_error():
    # The EnKF scores 0.8.
    results = sf.assimilate(sparse(40), filter=sf.ConditionalFilter(), steps=240, seed=7)
    assert late(results) < 0.62


@pytest.mark.slow
def test_twenty_members_keep_their_headline_gain_over_the_tuned_letkf():
    # The README's 40% is over 600 steps. After 200, the network has most of it.
    filters = sf.ConditionalFilter(samples=20), sf.LETKF(samples=20, radius=4.0, inflation="auto")
    ours, rival = (late(sf.assimilate(sparse(400), filter=f, steps=200, seed=7)) for f in filters)
    assert ours < 0.68 * rival
