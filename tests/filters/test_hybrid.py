"""The hybrid EnKF and its covariance, against closed forms written with dense NumPy matrices."""

import math

import numpy as np
import pytest
import torch
from scipy.linalg import sqrtm
from scipy.stats import multivariate_normal

import scorefilter as sf
from scorefilter.filters.covariance import archive, tiles
from scorefilter.numerics.random import stream

FIXED = {"radius": 2.0, "archive_radius": 4.0, "member_weight": 0.3, "archive_weight": 0.9}


def still(**settings):
    return sf.Model(transition=lambda x: x, **settings)


def rho(a, b, radius):
    return np.exp(-1.5 * np.square(a[:, None] - b).sum(-1) / radius**2)


def smooth(rng, count, points, length=3.0):
    kernel = rho(points, points, length)
    return rng.normal(size=(count, len(points))) @ (kernel / np.linalg.norm(kernel, axis=0))


def analyses(model, filter, forecasts, readings):
    """Return the last analysis and its diagnostics, after one for each of the forecasts."""
    memory, generator = {}, stream(0, 0, "test")
    filter.check(model)
    for x, y in zip(forecasts, readings, strict=True):
        state = sf.State(1.0, torch.tensor(x), memory=memory)
        state, info = filter.update(model, state, torch.tensor(y), generator)
        memory = state.memory
    return state.samples.numpy(), info


def kalman(x, y, P, H, R):
    """Return the mean and covariance of the members after Andrews' update."""
    S, X = H @ P @ H.T + R, x - x.mean(0)
    L = np.linalg.cholesky(R)
    root = L @ sqrtm(np.linalg.solve(L, np.linalg.solve(L, S).T))
    reduced = P @ H.T @ np.linalg.inv(root).T @ np.linalg.inv(root + L)
    mean = x.mean(0) + P @ H.T @ np.linalg.solve(S, y - H @ x.mean(0))
    return mean, np.cov((X - X @ H.T @ reduced.T).T)


@pytest.mark.parametrize("member_weight", [0.3, 0.0])
def test_fixed_settings_give_the_closed_form_and_optimal_interpolation(member_weight):
    rng, grid = np.random.default_rng(0), sf.Grid((4, 5), fields=2)
    points, sites = np.tile(grid.coordinates, (2, 1)), np.array([0, 3, 7, 12, 26, 33])
    x, climate = 5 + smooth(rng, 8, points), 2 * smooth(rng, 50, points)
    R = np.diag(rng.uniform(0.2, 1, 6)) + 0.2
    y, seen = rng.normal(5, 1, 6), [0, 1, 3, 4, 5]
    y[2] = np.nan
    settings = FIXED | {"member_weight": member_weight, "inflation": 1.0}
    filter = sf.HybridEnKF(samples=8, climatology=climate, **settings)
    found, _ = analyses(still(geometry=grid, observed=sites, obs_cov=R), filter, [x], [y])
    P = member_weight * rho(points, points, 2) * np.cov(x.T)
    P += 0.9 * rho(points, points, 4) * np.cov(climate.T)
    mean, cov = kalman(x, y[seen], P, np.eye(40)[sites[seen]], R[seen][:, seen])
    np.testing.assert_allclose(found.mean(0), mean, atol=1e-9)
    np.testing.assert_allclose(np.cov(found.T), cov, atol=1e-9)


def test_the_archive_lends_its_correlations_at_todays_spread():
    rng = np.random.default_rng(1)
    # More readings than anomalies, so that they are projected.
    H, R = rng.normal(size=(30, 4)), np.eye(30) + 0.3
    model = still(dim=4, observe=lambda x: x @ torch.tensor(H).T, obs_cov=R)
    old, x, y = 50 * rng.normal(size=(6, 4)), rng.normal(size=(6, 4)), rng.normal(size=30)
    filter = sf.HybridEnKF(samples=6, member_weight=0.3, archive_weight=0.7, inflation=1.0)
    found, _ = analyses(model, filter, [old, x], [y, y])
    sd = x.std(0, ddof=1)
    mean, cov = kalman(x, y, 0.3 * np.cov(x.T) + 0.7 * np.corrcoef(old.T) * sd * sd[:, None], H, R)
    np.testing.assert_allclose(found.mean(0), mean, atol=1e-6)
    np.testing.assert_allclose(np.cov(found.T), cov, atol=1e-6)


def test_with_neither_geometry_nor_archive_it_is_the_square_root_enkf(hidden):
    ours, theirs = (
        sf.assimilate(hidden[0], filter=filter, steps=5)
        for filter in (
            sf.HybridEnKF(archive=0),
            sf.EnKF(samples=20, square_root=True, inflation="auto"),
        )
    )
    for name in ("mean", "std", "log_likelihood"):
        np.testing.assert_array_equal(ours[name], theirs[name])


def test_many_members_give_kalmans_answer(hidden, gap):
    model, exact = hidden
    found = sf.assimilate(model, filter=sf.HybridEnKF(samples=1000, inflation=1.0), steps=25)
    assert max(gap(found, exact)) < 0.03


def test_tiles_agree_with_one_solve(monkeypatch):
    rng, grid = np.random.default_rng(2), sf.Grid((30, 30), periodic=(True, False))
    model = still(geometry=grid, stations=rng.uniform(0, 29, (300, 2)), obs_std=0.5)
    x, y = smooth(rng, 10, grid.coordinates), rng.normal(size=300)
    filter = sf.HybridEnKF(samples=10, radius=2.0, archive=0, inflation=1.0)
    monkeypatch.setattr(tiles, "MAX_ENTRIES", 10**9)
    whole, _ = analyses(model, filter, [x], [y])
    monkeypatch.setattr(tiles, "MAX_ENTRIES", 5000)
    tiled, _ = analyses(model, filter, [x], [y])
    assert 0 < np.abs(tiled - whole).max() < 0.02 * np.abs(whole - x).max()


@pytest.mark.parametrize(("share", "reach"), [(0.02, 10.0), (1.0, 1e9)])
def test_tiles_cover_the_state_at_a_cost_that_is_linear(share, reach):
    work = []
    for side in (128, 256):
        cells = sf.Grid((side, side)).coordinates.astype(float)
        readings = cells[np.random.default_rng(0).random(len(cells)) < share]
        pieces = list(tiles.tiles(cells, readings, reach))
        assert (np.sort(np.concatenate([own for own, _ in pieces])) == np.arange(side**2)).all()
        assert max(len(near) for _, near in pieces) <= tiles.MAX_READINGS
        work.append(sum(len(near) * (len(own) + len(near)) for own, near in pieces))
    assert work[1] < 5.5 * work[0]


@pytest.mark.slow
def test_the_fit_finds_the_weight_and_radius_that_made_the_innovations():
    rng, grid = np.random.default_rng(3), sf.Grid(40)
    model, points = still(geometry=grid, obs_std=0.3), grid.coordinates
    x, climate = smooth(rng, 4, points), smooth(rng, 60, points, 12.0)
    P = 2.0 * rho(points, points, 4) * np.cov(climate.T)
    y = x.mean(0) + multivariate_normal(cov=P + 0.09 * np.eye(40), seed=0).rvs(150)
    y[10, 0] += 1e6  # One gross error must not freeze it.
    filter = sf.HybridEnKF(samples=4, member_weight=0, climatology=climate, inflation=1.0)
    _, info = analyses(model, filter, [x] * 150, y)
    assert [info["archive_weight"], info["archive_radius"]] == pytest.approx([2, 4], rel=0.25)


def test_a_lone_station_reaches_as_far_as_the_members_correlations():
    rng, grid, radii = np.random.default_rng(4), sf.Grid(600, spacing=10), []
    for length in (20.0, 400.0):
        forecasts = smooth(rng, 80, grid.coordinates, length).reshape(4, 20, -1)
        model = still(geometry=grid, observed=[300], obs_std=0.3)
        radii.append(analyses(model, sf.HybridEnKF(), forecasts, np.zeros((4, 1)))[1]["radius"])
    assert 20 < radii[0] < 300 and 800 < radii[1] < 6000


def test_units_offsets_and_the_order_of_points_and_readings_do_not_matter(monkeypatch):
    monkeypatch.setattr(tiles, "MAX_ENTRIES", 2000)
    rng = np.random.default_rng(5)
    points, sites = rng.uniform(0, 20, (80, 2)), rng.permutation(160)[:30]
    forecasts = smooth(rng, 40, np.tile(points, (2, 1))).reshape(4, 10, 160)
    readings = rng.normal(size=(4, 30))

    def run(order, sensors, unit, offset):
        variables, units = np.r_[order, 80 + order], np.repeat([1, unit], 80)
        read = sites[sensors]
        model = still(
            geometry=sf.Points(points[order] + offset, fields=2),
            observed=np.argsort(variables)[read],
            obs_std=0.5 * units[read],
        )
        x, y = forecasts[..., variables] * units, readings[:, sensors] * units[read]
        found, _ = analyses(model, sf.HybridEnKF(samples=10), x, y)
        return (found / units)[:, np.argsort(variables)]

    plain = run(np.arange(80), np.arange(30), 1.0, 0.0)
    other = run(rng.permutation(80), rng.permutation(30), 1e7, np.array([5e5, 6.4e6]))
    np.testing.assert_allclose(other, plain, atol=1e-5)


@pytest.mark.parametrize("sphere", [False, True])
def test_a_reading_reaches_round_a_ring_and_the_globe_by_the_chord(sphere):
    turn, length = np.arange(12) / 12, 2 * np.pi * 6371
    geometry = sf.Grid(12, periodic=True, spacing=length / 12)
    if sphere:
        geometry = sf.Points(np.column_stack([0 * turn, 360 * turn]), sphere=True)
    x, model = (
        np.outer([-1.0, 0, 1], np.ones(12)),
        still(geometry=geometry, observed=[0], obs_std=1),
    )
    found, _ = analyses(model, sf.HybridEnKF(samples=3, radius=8000.0), [x], [[2.0]])
    chord = 2 * 6371 * np.sin(np.pi * turn)
    np.testing.assert_allclose(found.mean(0), np.exp(-1.5 * (chord / 8000) ** 2), atol=1e-9)


def test_sharp_readings_are_met_whatever_the_radius_on_a_ring():
    rng = np.random.default_rng(6)
    model = still(dim=12, ring=True, observed=[0] * 30 + [*range(1, 12)], obs_std=1e-8)
    # Members that are nearly alike in all cells expose a taper that is not positive definite.
    x = rng.normal(size=(5, 1)) + 0.01 * rng.normal(size=(5, 12))
    y = np.r_[[0.5] * 30, 0.5 + 0.01 * rng.normal(size=11)]
    found, _ = analyses(model, sf.HybridEnKF(samples=5, radius=6.0), [x, x], [y, y])
    np.testing.assert_allclose(found, np.tile(y[29:], (5, 1)), atol=1e-3)


def test_many_distant_readings_find_a_parameter_without_overshooting():
    def transition(x, level):
        return 0 * x + level

    model = sf.Model(
        dim=200, ring=True, transition=transition, process_std=1, obs_std=1, parameters={"level": 3}
    )
    unknown = sf.estimate_parameters(model, {"level": (0.0, 2.0)})
    y = 3 + math.sqrt(2) * np.random.default_rng(7).normal(size=(8, 200))
    found = sf.assimilate(unknown, y, filter=sf.HybridEnKF(radius=3.0, archive_radius=3.0))
    mean, std = (found[name].values[0, :, -1] for name in ("mean", "std"))
    assert (np.diff(std[:4]) < 0).all() and std[0] < 1
    assert abs(mean[-1] - 3) < min(0.3, 3 * std[-1])


def test_the_archive_is_bounded_and_spans_the_run():
    kept = None
    for step in range(1, 301):
        kept = archive.extended(kept, torch.full((20, 3), float(step)), 400, step)
    assert kept.archive_owners.bincount().tolist() == [20] * 20
    kept = kept.archive
    assert kept.shape == (400, 3) and kept.max() == 300 and 30 < kept.min() < 150
    assert archive.usual_capacity(10**6) * 10**6 <= archive.MAX_VALUES


def test_readings_that_an_archived_anomaly_cannot_predict_are_passed_over():
    rng = np.random.default_rng(8)
    model = still(dim=6, ring=True, observed="all", observe=torch.log, obs_std=0.1, prior_mean=9.0)
    forecasts = [9 + rng.normal(size=(20, 6)), np.exp(2 * rng.normal(size=(20, 6)))]
    found, info = analyses(model, sf.HybridEnKF(), forecasts, np.zeros((2, 6)))
    assert np.isfinite(found).all() and info["archive_weight"] > 0
    with pytest.raises(sf.FilterError, match="not finite"):
        analyses(model, sf.HybridEnKF(), [-forecasts[0]], np.zeros((1, 6)))


def test_a_saved_filter_goes_on_exactly_with_counts_bounds_and_smoothing(tmp_path):
    model = sf.Model(
        geometry=sf.Grid((4, 4)),
        transition=lambda x: 0.8 * x + 1,
        process_std=1.0,
        prior_mean=5.0,
        bounds=(0, None),
        observed=[0, 5, 10],
        likelihood=lambda x: torch.distributions.Poisson(x + 0.1),
    )
    y = np.random.default_rng(9).poisson(5, (6, 3))
    with pytest.warns(sf.FilterWarning, match="mean and variance"):
        online = sf.OnlineFilter(model, sf.HybridEnKF(), smooth=2)
        for row in y[:3]:
            online.step(row)
        online.save(tmp_path / "saved.pt")
        loaded = sf.OnlineFilter.load(tmp_path / "saved.pt", model, sf.HybridEnKF())
        for row in y[3:]:
            np.testing.assert_array_equal(loaded.step(row)["mean"], online.step(row)["mean"])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"radius": 0.0}, "radius must be"),
        ({"archive_radius": math.nan}, "archive_radius must be"),
        ({"archive_weight": -1}, "archive_weight must be"),
        ({"archive": 1}, "archive=0"),
        ({"archive": 0, "member_weight": 0}, "member_weight=0"),
        ({"archive": 9, "climatology": np.eye(4)}, "leave archive unset"),
        ({"climatology": np.eye(5), "radius": math.inf}, r"climatology must give shape"),
        ({}, "radius=inf"),
    ],
)
def test_bad_settings_are_refused_with_a_remedy(settings, message):
    model = still(dim=4, ring=True, observe=lambda x: x.sum(1, keepdim=True), obs_std=1.0)
    with pytest.raises(sf.InputError, match=message):
        sf.HybridEnKF(**settings).check(model)


@pytest.mark.slow
def test_it_beats_the_tuned_letkf_on_the_basins_records():
    ours, rival = (
        sf.assimilate(sf.basin(), filter=filter, steps=200, seed=7)
        .isel(repeat=0, time=slice(100, None))
        .sel(field="h")
        for filter in (sf.HybridEnKF(), sf.LETKF(radius=120.0))
    )
    assert ours["field_rmse"].mean() < 0.92 * rival["field_rmse"].mean()
    assert 0.85 < ours["field_spread"].mean() / ours["field_rmse"].mean() < 1.15


@pytest.mark.slow
def test_smoothing_lowers_its_error():
    settings = {"observation": "identity", "obs_std": 1.0, "dt": 0.05, "integrator": "rk4"}
    model = sf.lorenz96(40, 0.0, shocks=False, **settings)
    found = sf.assimilate(model, filter=sf.HybridEnKF(), steps=80, smooth=True)
    assert found["smoothed_rmse"].mean() < 0.9 * found["rmse"].mean()
