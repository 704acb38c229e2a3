"""An analysis in tiles is the analysis in one piece."""

import gc
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import submitit
import xarray as xr

import scorefilter as sf
from scorefilter.offline import tiles, transforms

pytestmark = pytest.mark.filterwarnings("ignore::scorefilter.FilterWarning")


def assert_same(members, records, filter, executor, cycles=1, **options):
    whole = tiled = None
    for k in range(cycles):
        table = records.assign(value=records["value"] + k)
        whole = sf.analyse(members, table, filter, whole and whole.memory, **options)
        tiled = sf.analyse(
            members, table, filter, tiled and tiled.memory, executor=executor, **options
        )
        xr.testing.assert_allclose(tiled.members, whole.members, rtol=0, atol=1e-9)
        pd.testing.assert_frame_equal(tiled.feedback, whole.feedback, atol=1e-9)
    assert (whole.feedback["analysis"] - whole.feedback["forecast"]).abs().max() > 0.1


@pytest.fixture
def threads():
    with ThreadPoolExecutor(2) as executor:
        yield executor


class Repeating(ThreadPoolExecutor):
    """Runs each task twice, as a cluster does that has lost a worker."""

    def submit(self, task):
        return super().submit(lambda: (task(), task())[1])


@pytest.mark.parametrize(
    ("filter", "options"),
    [
        (sf.LETKF(radius=500), {}),
        (sf.LETKF(radius=500, regulated=True, relaxation=0.5), {"scale": {"depth": 5}}),
        (sf.LETKF(radius=70, inflation="auto"), {"cycles": 2, "bounds": {"temp": (9, 11.5)}}),
        (sf.EnKF(radius=300), {"withhold": 0.2}),
        (sf.EnKF(square_root=True), {}),
    ],
)
def test_tiles_agree_on_masked_and_staggered_fields(filter, options, ocean, threads):
    data, records = ocean()
    records.loc[:1, "value"] = 500.0
    assert_same(data, records, filter, threads, **options)


@pytest.mark.parametrize("kind", ["periodic", "mesh", "curved", "unrelated"])
def test_tiles_agree_on_other_grids(kind, threads):
    rng, options = np.random.default_rng(0), {}
    j, i = np.indices((10, 12), float)
    h = xr.DataArray(rng.normal(size=(8, 3, 10, 12)), dims=("member", "z", "j", "i"))
    data = h.to_dataset(name="h")
    if kind == "curved":
        data.coords.update({"y": (("j", "i"), j + 0.02 * i**2), "x": (("j", "i"), i + 0.1 * j)})
    elif kind == "mesh":
        data = xr.Dataset({"h": (("member", "cell", "z"), rng.normal(size=(8, 120, 3)))})
        data.coords.update(
            {"y": ("cell", j.ravel() + rng.uniform(0, 0.3, 120)), "x": ("cell", i.ravel())}
        )
    else:
        data, options = data.rename(j="y", i="x"), {"periodic": ["x", "y"]}
    if kind == "unrelated":
        data, options = data.assign(profile=(("member", "z"), rng.normal(size=(8, 3)))), {}
    z, y, x = rng.uniform(0, 1, (3, 40)) * [[2], [9], [11]]
    records = pd.DataFrame({"z": z, "y": y, "x": x, "field": "h", "value": 1.0, "error": 0.7})
    assert_same(data, records, sf.LETKF(radius=4.5), threads, **options)


def test_a_large_ensemble_of_files_is_tiled_unasked(ocean, files, tmp_path, monkeypatch):
    data, records = ocean()
    filter, pattern, sizes = sf.LETKF(radius=400), files(data), []
    whole = sf.analyse(data, records, filter).members
    monkeypatch.setattr("scorefilter.offline.cycle.LARGE", 0)
    monkeypatch.setattr(tiles, "TILE_VALUES", 3000)
    monkeypatch.setattr(tiles, "CPU_ELEMENTS", 40)
    store, store_tile = tiles.store, tiles.store_tile
    monkeypatch.setattr(tiles, "store", lambda *a: (sizes.append(a[2].size), store(*a)))
    monkeypatch.setattr(
        transforms, "store_tile", lambda *a: (sizes.append(a[2].size), store_tile(*a))
    )

    written = sf.analyse(pattern, records, filter, output=tmp_path / "out").members

    xr.testing.assert_allclose(xr.concat(map(xr.load_dataset, written), "member"), whole, atol=1e-9)
    assert 0 < max(sizes) < 3000


@pytest.mark.parametrize("error", [1.0, np.nan])
def test_a_task_that_runs_twice_changes_nothing(error, ocean, files, tmp_path):
    data, records = ocean()
    records = records.assign(error=error)
    filter = sf.LETKF(radius=400, inflation="auto")

    with Repeating(2) as executor:
        found = sf.analyse(files(data), records, filter, output=tmp_path / "out", executor=executor)

    written = xr.concat(map(xr.load_dataset, found.members), "member")
    xr.testing.assert_allclose(written, sf.analyse(data, records, filter).members, atol=1e-9)


@pytest.mark.parametrize("apart", [True, False])
def test_a_file_that_is_smaller_than_its_vector_keeps_its_size(
    apart, ocean, files, tmp_path, threads
):
    data, records = ocean(2)
    packing = {"dtype": "i2", "scale_factor": 0.001, "_FillValue": -32768}
    options = {"format": "NETCDF3_64BIT", "encoding": dict.fromkeys(data, packing)}
    members = files(data, **options) if apart else tmp_path / "all.nc"
    data.to_netcdf(tmp_path / "all.nc", **options)
    filter = sf.LETKF(radius=400)

    tiled = sf.analyse(members, records, filter, output=tmp_path / "a", executor=threads).members

    whole = sf.analyse(members, records, filter, output=tmp_path / "b").members
    assert [path.read_bytes() for path in tiled] == [path.read_bytes() for path in whole]


def test_members_may_differ_in_precision(ocean, files, tmp_path, threads):
    data, records = ocean()
    data = data.astype("f4").astype(float)
    pattern = files(data)
    data.isel(member=3).astype("f4").to_netcdf(tmp_path / "forecast/m3/restart.nc")
    filter = sf.LETKF(radius=400)

    tiled = sf.analyse(pattern, records, filter, executor=threads).members

    xr.testing.assert_allclose(tiled, sf.analyse(data, records, filter).members, atol=1e-9)


def test_a_filter_without_tiles_says_what_fits(ocean, monkeypatch, threads):
    monkeypatch.setattr("scorefilter.offline.whole.total_memory", lambda: 300_000)
    with pytest.raises(sf.InputError, match=r"of 880 variables. About \d+ variables fit.*letkf"):
        sf.analyse(*ocean(), sf.HybridEnKF())
    with pytest.raises(sf.InputError, match="in one piece"):
        sf.analyse(*ocean(), sf.HybridEnKF(), executor=threads)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["processes", "dask"])
def test_tiles_run_in_other_processes(kind, ocean, files, tmp_path, request):
    if kind == "dask":
        distributed = pytest.importorskip("distributed")
        options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 2}
        client = distributed.Client(n_workers=1, **options)
        request.addfinalizer(client.close)
        executor = client.get_executor()
    else:
        executor = ProcessPoolExecutor(2, multiprocessing.get_context("fork"))
        request.addfinalizer(executor.shutdown)
    data, records = ocean()
    filter = sf.LETKF(radius=400, inflation="auto")

    written = sf.analyse(files(data), records, filter, output=tmp_path / "out", executor=executor)

    found = xr.concat(map(xr.load_dataset, written.members), "member")
    xr.testing.assert_allclose(found, sf.analyse(data, records, filter).members, atol=1e-9)
    data["temp"][4, 0, 5, 5] = np.inf
    with pytest.raises(sf.InputError, match=r"m4/restart.nc differs"):
        sf.analyse(files(data), records, filter, executor=executor)


@pytest.mark.parametrize("filter", [sf.LETKF(radius=300), sf.EnKF()])
def test_an_error_too_small_to_square_is_our_own_error(filter, ocean, threads):
    data, records = ocean()
    for executor in (None, threads):
        with pytest.raises(sf.FilterError, match="not finite"):
            sf.analyse(data, records.assign(error=1e-200), filter, reject=None, executor=executor)


def test_members_in_single_precision_are_analysed_to_its_last_digits(ocean, threads):
    data, records = ocean()
    data = data.assign(temp=data["temp"] + 280).astype("f4")
    records["value"] += 280 * (records["field"] == "temp")
    filter, options = sf.LETKF(radius=300, inflation="auto"), {"scale": {"depth": 5}}

    tiled = sf.analyse(data, records, filter, executor=threads, **options).members

    whole = sf.analyse(data.astype(float), records, filter, **options).members
    xr.testing.assert_allclose(tiled, whole, rtol=2e-7, atol=1e-5)


@pytest.fixture
def litter():
    """Switch threads whenever garbage is collected, as a finaliser that closes a file does."""

    def switch(*_):
        time.sleep(1e-6)

    thresholds = gc.get_threshold()
    gc.callbacks.append(switch)
    gc.set_threshold(20, 10**6, 10**6)
    yield
    gc.set_threshold(*thresholds)
    gc.callbacks.remove(switch)


def test_threads_may_switch_while_garbage_is_collected(ocean, files, threads, litter):
    data, records = ocean()
    filter = sf.LETKF(radius=300, inflation="auto")

    tiled = sf.analyse(files(data), records, filter, executor=threads).members

    xr.testing.assert_allclose(tiled, sf.analyse(data, records, filter).members, atol=1e-9)


@pytest.mark.slow
def test_the_error_of_a_task_that_ran_as_a_job_comes_back_as_it_is(ocean, files, tmp_path):
    data, records = ocean(2)
    data["temp"][1, 0, 5, 5] = np.inf
    executor = submitit.AutoExecutor(tmp_path / "jobs", cluster="local")
    with pytest.raises(sf.InputError, match=r"m1/restart.nc differs"):
        sf.analyse(files(data), records, sf.EnKF(), executor=executor)
