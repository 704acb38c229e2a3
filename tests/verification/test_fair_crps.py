"""The fair CRPS, against its definition and the closed form of a Gaussian."""

import numpy as np
import pytest
import torch
import xarray as xr

import scorefilter as sf
from scorefilter.verification.scores import Ensemble, against_truth

PERFECT = np.pi**-0.5


def scores(x, truth, weights=None):
    log_weights = None if weights is None else torch.tensor(weights, dtype=torch.float64).log()
    density = Ensemble(sf.State(0, torch.from_numpy(x), log_weights))
    return against_truth(density, density.quantiles(), truth)


def test_the_fair_crps_leaves_out_the_pairs_of_a_member_with_itself():
    x, truth = np.random.default_rng(0).normal(1e6, 1, (9, 3)), 1e6 + np.array([0.3, -2, 5])
    expected = abs(x - truth).mean(0) - abs(x - x[:, None]).sum((0, 1)) / (2 * 9 * 8)
    assert scores(x, truth)["fair_crps"] == pytest.approx(expected.mean(), rel=1e-9)


@pytest.mark.parametrize("members", [2, 10, 20, 200])
def test_a_perfect_ensemble_has_the_same_fair_crps_at_every_size(members):
    rng, dim = np.random.default_rng(0), 20_000
    found = scores(rng.normal(size=(members, dim)), rng.normal(size=dim))
    assert found["fair_crps"] == pytest.approx(PERFECT, abs=0.008)
    assert found["crps"] == pytest.approx(PERFECT * (1 + 1 / members), abs=0.008)


def test_weighted_particles_count_by_their_effective_number():
    rng, dim = np.random.default_rng(0), 20_000
    x, truth = rng.normal(size=(20, dim)), rng.normal(size=dim)
    found = scores(x, truth, [0.6, 0.3, 0.1] + [0] * 17)
    assert found["crps"] == pytest.approx(PERFECT * (1 + 0.46), abs=0.015)
    assert found["fair_crps"] == pytest.approx(PERFECT, abs=0.015)
    alone = scores(x, truth, [1] + [0] * 19)
    assert alone["fair_crps"] == pytest.approx(abs(x[0] - truth).mean())


def test_a_stated_distribution_has_no_size_to_allow_for():
    results = sf.assimilate(sf.linear(2), filter=sf.KalmanFilter(), steps=3, leads=1)
    np.testing.assert_array_equal(results["fair_crps"], results["crps"])
    np.testing.assert_array_equal(results["lead_fair_crps"], results["lead_crps"])


@pytest.mark.parametrize("truth", [True, False])
def test_fields_leads_and_smoothing_each_have_a_fair_crps(truth):
    cells = ("x", np.zeros(300))
    fields = sf.Fields(xr.Dataset({"h": cells, "u": cells}, {"x": np.arange(300.0)}))
    model = sf.Model(geometry=fields, transition=lambda x: 0 * x, process_std=1, obs_std=1)
    given = None if truth else np.random.default_rng(0).normal(0, 2**0.5, (6, 600))
    results = sf.assimilate(model, given, filter=sf.FreeRun(samples=4), steps=6, leads=2)
    summary = sf.summarise(results)
    names = ["lead_{}_2", "lead_{}_2_h"] + ["{}", "{}_u"] * truth
    for name in names:
        # Of four members, 1/4 of the pairs are one member twice.
        ratio = summary[name.format("crps")] / summary[name.format("fair_crps")]
        assert ratio == pytest.approx(1.25, abs=0.07)
    smoothed = sf.assimilate(model, filter=sf.LETKF(samples=8, radius=2), steps=2, smooth=True)
    for name in ("fair_crps", "field_fair_crps"):
        np.testing.assert_array_equal(smoothed[f"smoothed_{name}"][:, -1], smoothed[name][:, -1])
