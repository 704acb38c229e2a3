import tracemalloc
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr

import scorefilter as sf
from scorefilter.io.results import write_results

pytestmark = pytest.mark.filterwarnings("ignore::scorefilter.FilterWarning")

LAT = xr.DataArray([60.0, 55, 50], dims="lat", attrs={"units": "degrees_north", "bounds": "gone"})
LON = [170.0, 175, -180, -175]


def still(geometry, **settings):
    """A model whose variable i stays at i."""
    size = settings.get("dim") or geometry.dim
    defaults = {"transition": lambda x: x, "prior_mean": np.arange(size), "prior_std": 1e-9}
    return sf.Model(geometry=geometry, obs_std=1, **defaults | settings)


def run(model, observations=None, **options):
    return sf.assimilate(model, observations, filter=sf.EnKF(samples=4), steps=2, **options)


def winds(**coords):
    coords = {"time": [1, 2], **(coords or {"lat": LAT, "lon": LON})}
    shape = [len(values) for values in coords.values()]
    u = np.broadcast_to(np.arange(np.prod(shape[1:]), dtype=float).reshape(shape[1:]), shape)
    arrays = {"u": u, "v": u + u[0].size}
    return xr.Dataset({k: ([*coords], a, {"units": "m/s"}) for k, a in arrays.items()}, coords)


def stored(results, folder):
    write_results(results, folder / "results.nc")
    return folder


def test_a_grid_unflattens_in_c_order_with_its_parameters_apart():
    grid = sf.Grid((3, 4), fields=2, spacing=(10, 0.5))
    model = still(grid, transition=lambda x, a: x + 0 * a, parameters={"a": 7.0})
    results = run(sf.estimate_parameters(model, {"a": (7, 1e-9)}))
    fields = sf.as_fields(results.assign(own=results["mean"] * 2))
    assert fields["quantiles"].dims == ("repeat", "time", "field", "y", "x", "quantile")
    cell = fields.sel(repeat=0, time=2, field=1, y=20, x=0.5)
    found = [float(cell[name]) for name in ("mean", "own", "predicted")]
    assert found == pytest.approx([21, 42, 21])
    assert float(cell["parameter_mean"].sel(parameter="a")) == pytest.approx(7)
    assert np.shares_memory(fields["mean"].values, results["mean"].values)


@pytest.mark.parametrize("geometry", [sf.Grid((3, 4), 2), None])
@pytest.mark.parametrize("given", ["observations", "both"])
def test_gridded_files_come_back_as_they_went_in(tmp_path, geometry, given):
    data = winds()
    seen = data.where(data["lat"] < 60)
    results = run(still(geometry, dim=24), seen, truth=data if given == "both" else None)
    with sf.as_fields(stored(results, tmp_path)) as fields:
        for name, source in (("mean", data), ("observations", seen)):
            found = fields[name].sel(repeat=0, field="v").reset_coords(drop=True)
            xr.testing.assert_allclose(found, source["v"], atol=1e-6)
        assert fields["std"].attrs["units"] == "m/s"
    with netCDF4.Dataset(tmp_path / "results.nc") as file:
        assert vars(file["lat"]) == {"units": "degrees_north"}


def test_observations_on_another_grid_keep_their_own_coordinates():
    truth = winds()[["u"]]
    seen = truth.isel(lon=[0, 2])
    model = still(sf.Grid((3, 4)), observed=np.arange(0, 12, 2))
    fields = sf.as_fields(run(model, seen, truth=truth)).isel(repeat=0, time=0)
    assert fields["predicted"].dims == ("lat", "sensor_lon") and fields["field"] == "u"
    assert float(fields["predicted"].sel(lat=55, sensor_lon=-180)) == pytest.approx(6)


def test_a_files_levels_may_be_the_fields_and_its_names_may_clash(tmp_path):
    truth = winds(level=[850, 500], rank=["a", "b", "c"], mean=[1, 2])["u"]
    results = run(still(sf.Grid((3, 2), 2)), np.zeros((2, 12)), truth=truth)
    with sf.as_fields(stored(results, tmp_path)) as fields:
        found = fields["mean"].sel(level=500, grid_rank="b", grid_mean=2)
        np.testing.assert_allclose(found, 9)


def test_stations_are_placed_in_the_users_coordinates_as_they_move():
    def stations(t):
        return [[5 * t, 1.5], [0, 0 if t == 1 else np.nan]]

    model = still(sf.Grid((3, 4), 2, spacing=(10, 1)), stations=stations, station_fields=[1, 0])
    fields = sf.as_fields(run(model, [[0, 0], [0, np.nan]], truth=winds()))
    np.testing.assert_allclose(fields["station_lat"], [[57.5, 60], [55, 60]])
    np.testing.assert_allclose(fields["station_lon"], [[177.5, 170], [177.5, np.nan]])
    assert fields["station_field"].values.tolist() == [1, 0]


def test_points_keep_their_positions_and_the_grid_of_their_file():
    points = np.stack(np.meshgrid(LAT, LON, indexing="ij"), -1).reshape(-1, 2)
    model = still(sf.Points(points, sphere=True), observed=[5])
    fields = sf.as_fields(run(model))
    assert fields["mean"].dims[-1] == "point" and fields["station_longitude"] == 175
    np.testing.assert_array_equal(fields["latitude"], points[:, 0])
    fields = sf.as_fields(run(model, np.zeros(2), truth=winds()["u"]))
    np.testing.assert_allclose(fields["mean"].sel(lat=50, lon=175), 9)


def test_a_ring_gains_no_dimension_or_coordinate():
    ring, plain = (run(still(None, dim=5, ring=ring, observed=[0, 2])) for ring in (True, False))
    assert set(ring.variables) == set(plain.variables)
    assert sf.as_fields(ring)["mean"].dims == ("repeat", "time", "x")


def test_a_large_file_is_read_only_where_it_is_indexed(tmp_path):
    results = run(still(sf.Grid((40, 50), 2), observed=[0]))[["mean"]].isel(time=[0] * 500)
    results["mean"] = results["mean"] + np.arange(500)[:, None] * 1e4
    whole = results["mean"].values.reshape(1, 500, 2, 40, 50)
    stored(results, tmp_path)
    tracemalloc.start()
    with sf.as_fields(tmp_path / "results.nc") as fields:
        mean = fields["mean"]
        keys = [np.s_[0, 7], np.s_[0, :, 1, 3, 4], np.s_[:, 3, :, ::-2, 1:], np.s_[0, 2, :, [9, 2]]]
        found = [mean[key].values for key in keys]
        peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < whole.nbytes / 4
    for key, values in zip(keys, found, strict=True):
        np.testing.assert_array_equal(values, xr.DataArray(whole)[key])


def test_results_stored_without_a_geometry_open_as_they_are():
    folder = Path(__file__).parents[1] / "compatibility/format_1/finished"
    with sf.as_fields(folder) as fields:
        xr.testing.assert_identical(fields, xr.load_dataset(folder / "results.nc"))


def test_what_is_not_whole_results_is_refused(tmp_path):
    (tmp_path / "text.nc").write_text("text")
    winds().to_netcdf(tmp_path / "other.nc")
    results = run(still(sf.Grid((3, 4))))
    wrong = {
        "does not exist": tmp_path,
        "damaged": tmp_path / "text.nc",
        "holds no results": tmp_path / "other.nc",
        "cannot use a DataArray": results["mean"],
        "part of 'variable'": results.isel(variable=slice(6)),
    }
    for message, source in wrong.items():
        with pytest.raises(sf.InputError, match=message):
            sf.as_fields(source)
