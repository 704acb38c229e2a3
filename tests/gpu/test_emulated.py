"""Every filter on a stand-in for a GPU, with users' functions that hold tensors there."""

import inspect
from dataclasses import fields, replace

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from torch import nn

import scorefilter as sf

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::scorefilter.FilterWarning")]

PUBLIC = [getattr(sf, name) for name in sf.__all__]
FILTERS = [
    kind
    for kind in PUBLIC
    if isinstance(kind, type) and issubclass(kind, sf.Filter) and not inspect.isabstract(kind)
]
SAMPLING = [kind for kind in FILTERS if kind is not sf.KalmanFilter]
QUICK = {"samples": 24, "train_steps": 2, "sampler_steps": 4}


class White(sf.Denoiser):
    """A prior of N(0, I), which suits a state of any size."""

    schedule = sf.LinearSchedule()

    def __init__(self, window):
        self.window = window

    def __call__(self, z, tau):
        return self.linear(z, tau)


def quick(kind, **settings):
    if kind in (sf.DAISI, sf.SDA):
        settings["pretrained"] = White(1 + (kind is sf.SDA))
    taken = {field.name for field in fields(kind) if field.init}
    return kind(**{k: v for k, v in (QUICK | settings).items() if k in taken})


def held(device, *shape, dtype=torch.float64):
    values = np.random.default_rng(0).normal(size=shape) / shape[0]
    return torch.tensor(values, dtype=dtype, device=device)


def assert_same_on_both(gpu, run):
    expected = run("cpu")
    with gpu():
        found = run("cuda")
    timings = [name for name in expected if "seconds" in name]
    xr.testing.assert_allclose(found.drop_vars(timings), expected.drop_vars(timings), atol=1e-5)


def field(device):
    """A model with a geometry, stations, bounds, correlated noise and a parameter to estimate."""
    w = held(device, 12, 12)
    model = sf.Model(
        drift=lambda x, rate, control: x @ w - rate * x + control,
        substeps=2,
        parameters={"rate": 0.1},
        geometry=sf.Grid((3, 4), periodic=(False, True)),
        stations=[[0.5, 1], [2, 3.5], [1, 2]],
        obs_cov=0.2 * np.eye(3) + 0.05,
        process_std=0.1,
        bounds=(-9, 9),
    )
    return sf.estimate_parameters(model, {"rate": (0.1, 0.01)})


@pytest.mark.parametrize("kind", FILTERS)
def test_a_smoothed_record_with_gaps_and_a_jump(gpu, kind):
    y = np.array([[0.3, np.nan, 0], [np.nan] * 3, [7, 8, 7], [7, 7, 7]])

    def run(device):
        options = {"filter": quick(kind, guard=True, radius=2), "smooth": True, "device": device}
        if kind is sf.KalmanFilter:
            return sf.assimilate(sf.linear(3), y, **options)
        return sf.assimilate(field(device), y, controls=np.full(4, 0.1), **options)

    assert_same_on_both(gpu, run)


@pytest.mark.parametrize("kind", SAMPLING)
@pytest.mark.parametrize("role", ["observe", "likelihood"])
def test_a_twin_whose_functions_hold_tensors_and_whose_sensors_are_counted(gpu, kind, role):
    def run(device):
        w, h, seen = held(device, 4, 4), held(device, 4, 2), set()

        def transition(x, noise):
            seen.add(x.device)
            return x @ w + noise @ w

        sensors = {"observe": lambda x: (x @ h).tanh(), "obs_std": 0.5}
        if role == "likelihood":
            sensors = {role: lambda x: torch.distributions.Poisson((x @ h).exp())}
        if kind is sf.LETKF:
            sensors |= {"ring": True, "stations": [0.5, 2], "obs_dim": 2}
        model = sf.Model(dim=4, transition=transition, process_std=0.1, periodic=[3], **sensors)
        results = sf.assimilate(model, filter=quick(kind), steps=2, smooth=1, device=device)
        assert seen == {w.device}
        return results

    assert_same_on_both(gpu, run)


def sea():
    """Return a height with an island, and a current on a staggered grid."""
    height = np.zeros((4, 5))
    height[0, 0] = np.nan
    coordinates = {"y": np.arange(4.0), "x": np.arange(5.0), "x_u": np.arange(4) + 0.5}
    data = {"h": (("y", "x"), height), "u": (("y", "x_u"), np.zeros((4, 4)))}
    return sf.Fields(xr.Dataset(data, coordinates))


RECORDS = pd.DataFrame(
    [
        (1, 1.5, 2.0, "h", 0.3, "a"),
        (1, 2.0, 3.2, "u", -0.2, "b"),
        (1, 2.5, 1.5, "flux", 1.0, "c"),
        (1, 9.0, 9.0, "h", 0.0, "outside"),
        (3, 2.0, 1.0, "h", 90.0, "gross"),
        (3, 1.2, 3.0, "flux", 0.0, "c"),
        (3, 3.0, 3.0, "u", 0.1, "withheld"),
    ],
    columns=["time", "y", "x", "field", "value", "station"],
).assign(error=0.5)


@pytest.mark.parametrize("kind", SAMPLING)
@pytest.mark.parametrize("twin", [False, True], ids=["records with a law", "twin"])
def test_masked_fields_with_records_and_an_operator(gpu, kind, twin):
    def run(device):
        geometry = sea()
        w, v = held(device, geometry.dim, geometry.dim), held(device, 2)

        def flux(h, u):
            value = torch.stack([h, u], -1) @ v
            return value if twin else torch.distributions.Poisson(value.exp())

        model = sf.Model(
            geometry=geometry,
            transition=lambda x: 0.9 * x + x @ w,
            process_std={"h": 0.1, "u": 0.2},
            bounds={"h": (-9, None)},
            operators={"flux": flux},
            schedule=RECORDS.drop(columns="value") if twin else None,
        )
        options = {"filter": quick(kind, radius=2), "smooth": True, "leads": 2, "device": device}
        results = sf.assimilate(model, None if twin else RECORDS, withhold=["withheld"], **options)
        assert {"used", "withheld", "outside"} <= set(sf.feedback(results)["status"])
        return results

    assert_same_on_both(gpu, run)


@pytest.mark.parametrize("kind", [sf.KalmanFilter, sf.LETKF])
def test_records_given_online(gpu, kind):
    def run(device):
        online = sf.OnlineFilter(sf.linear(geometry=sea()), quick(kind), device=device, smooth=2)
        for time, records in RECORDS[RECORDS["field"] != "flux"].groupby("time"):
            online.step(records, time)
        return online.smoothed()

    assert_same_on_both(gpu, run)


@pytest.mark.parametrize("kind", FILTERS)
def test_an_online_filter_is_saved_loaded_sampled_and_asked_to_forecast(gpu, kind, tmp_path):
    def run(device):
        model = sf.linear(geometry=sf.Points(np.random.default_rng(0).normal(size=(6, 2))))
        online = sf.OnlineFilter(model, quick(kind), device=device, smooth=1)
        online.step(np.ones(6))
        online.save(tmp_path / "saved")
        online = sf.OnlineFilter.load(tmp_path / "saved", model, quick(kind), device)
        online.step(np.zeros(6))
        assert online.state.samples.device.type == device
        drawn = (("draw", "variable"), online.sample(3))
        return online.forecast(1).assign(
            drawn=drawn, smoothed=online.smoothed()["smoothed_mean"][0]
        )

    assert_same_on_both(gpu, run)


@pytest.mark.parametrize(
    "make",
    [sf.bearing, sf.double_well, sf.kuramoto, sf.lorenz63, sf.lorenz96, lambda: sf.sqg(512)],
)
def test_a_built_in_model(gpu, make):
    assert_same_on_both(
        gpu, lambda device: sf.assimilate(make(), filter=quick(sf.EnKF), steps=1, device=device)
    )


@pytest.mark.parametrize("kind", [sf.ScoreFilter, sf.ConditionalFilter])
def test_a_users_modules_and_a_black_box_on_counts(gpu, kind):
    def network(inputs, outputs, shape):
        return nn.Sequential(nn.LazyConv1d(outputs, 1), nn.BatchNorm1d(outputs))

    def run(device):
        rate = nn.Linear(5, 5, bias=False)
        rate.weight = nn.Parameter(held(device, 5, 5, dtype=torch.float32))
        model = sf.Model(
            transition=sf.from_numpy(np.sin, batched=False),
            likelihood=lambda x: torch.distributions.Poisson(rate(x).exp()),
            prior_samples=lambda count, rng: rng.normal(size=(count, 5)),
            ring=True,
        )
        filter = quick(kind, network=network, guidance=sf.MomentGuidance())
        return sf.assimilate(model, [[1, 0, 2, np.nan, 1]] * 2, filter=filter, device=device)

    assert_same_on_both(gpu, run)


@pytest.mark.parametrize("kind", [sf.ScoreFilter, sf.LETKF])
def test_settings_that_are_tensors_with_element_wise_sensors(gpu, kind):
    def run(device):
        w = held(device, 4)
        model = sf.Model(
            transition=lambda x, gain: gain * x,
            parameters={"gain": w},
            prior_samples=lambda count: held(device, count, 4),
            process_std=lambda t: w.abs(),
            observed=[2, 0],
            observe=lambda x: x.sin() + w[:2],
            obs_std=lambda t: w[:2].exp(),
            ring=True,
        )
        y = [[0.1, np.nan], [0, 0.2]]
        return sf.assimilate(model, y, filter=quick(kind, radius=1), device=device)

    assert_same_on_both(gpu, run)


def test_a_fit(gpu):
    def gain(device):
        def make(gain):
            w = gain * torch.eye(1, dtype=torch.float64, device=device)
            return sf.Model(transition=lambda x: x @ w, process_std=1, obs_std=1)

        y, filter = [1.0, 2.0, 1.5], sf.BootstrapFilter(samples=20)
        return sf.fit(make, y, start={"gain": 0.5}, filter=filter, device=device).parameters["gain"]

    expected = gain("cpu")
    with gpu():
        assert gain("cuda") == pytest.approx(expected)


def test_a_tensor_on_the_other_device_is_named_as_the_cause(gpu):
    with gpu():
        for home, device in [("cuda", "cpu"), ("cpu", "cuda")]:
            w = held(home, 2, 2)
            model = sf.Model(dim=2, transition=lambda x, w=w: x @ w, obs_std=1)
            with pytest.raises(sf.InputError, match="Keep its tensors on the run's device"):
                sf.assimilate(model, filter=sf.EnKF(), steps=1, device=device)


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        (lambda x, generator: x + torch.ones(2), "same device"),
        (lambda x, generator: x + x.numpy().mean(), "to numpy"),
        (lambda x, generator: x + torch.randn((), generator=generator), "generator"),
        (lambda x, generator: torch.ones(24, 2)[x[:, 0].argsort()], "same device"),
    ],
)
def test_the_stand_in_catches_faults_that_the_cpu_allows(gpu, fault, cause):
    class Faulty(sf.Filter):
        def analyse(self, model, state, likelihood, generator):
            return replace(state, samples=fault(state.samples, generator)), {}

    sf.assimilate(sf.linear(2), filter=quick(Faulty), steps=1)
    with gpu(), pytest.raises((RuntimeError, TypeError), match=cause):
        sf.assimilate(sf.linear(2), filter=quick(Faulty), steps=1, device="cuda")


@pytest.mark.parametrize("kind", [sf.LETKF, sf.IterativeEnKF, sf.ConditionalFilter, sf.ScoreFilter])
def test_exact_timing_with_transforms(gpu, kind):
    times = {"time": [0.4, 0.7, 1.5, 2], "duration": [0, 0.3, 1.2, 0]}
    records = pd.DataFrame(times | {"x": [0, 1.5, 3, 2], "field": [0, 1, 0, 1], "value": 0.6})

    def run(device):
        model = sf.Model(
            geometry=sf.Grid((5,), fields=2),
            drift=lambda x: 0.5 - x,
            prior_mean=0.5,
            prior_std=0.1,
            obs_std=0.1,
            bounds=(0, 1),
            start_time=0,
            transforms={0: "logit", 1: "log" if kind is sf.IterativeEnKF else "rank"},
        )
        filter = quick(kind, radius=2)
        return sf.assimilate(model, records, filter=filter, timing="exact", device=device)

    assert_same_on_both(gpu, run)


@pytest.mark.parametrize("kind", [sf.DAISI, sf.SDA])
def test_a_trained_prior_on_kolmogorov_flow(gpu, kind, tmp_path):
    model, path = sf.kolmogorov(dim=512, stride=4, prior_std=0.3), tmp_path / "prior.pt"
    states = np.random.default_rng(0).normal(size=(40, 512))
    sf.train_denoiser(states, model.geometry, 1 + (kind is sf.SDA), 2, path, width=4)

    def run(device):
        filter = kind(samples=4, sampler_steps=3, pretrained=path)
        return sf.assimilate(model, filter=filter, steps=2, device=device)

    assert_same_on_both(gpu, run)
