import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from matplotlib.backend_bases import MouseEvent
from PIL import Image

import scorefilter as sf
from scorefilter.app import report_cli
from scorefilter.io.fields.layout import FieldLayout
from scorefilter.report import maps
from scorefilter.report.maps.choice import views_of

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "error::RuntimeWarning", "ignore::scorefilter.FilterWarning"
)


def run(geometry, observations=None, truth=None, steps=3, **settings):
    """Filter a model whose variable i has the value i + 1000 t."""
    start = {"prior_mean": np.arange(geometry.dim), "prior_std": 1e-9, "obs_std": 1e6}
    model = sf.Model(geometry=geometry, transition=lambda x: x + 1000, **start, **settings)
    return sf.assimilate(model, observations, truth=truth, filter=sf.EnKF(samples=4), steps=steps)


def panels(results, draw=maps.maps):
    return draw(results, views_of(results, FieldLayout.of(results)), "").panels


def shown(panel, x, y):
    """Return the value that matplotlib reports under the pointer."""
    axes, image = panel
    event = MouseEvent("motion_notify_event", axes.figure.canvas, *axes.transData.transform((x, y)))
    value = image.get_cursor_data(event)
    return None if value is np.ma.masked else round(value)


def marks(panel):
    return {line.get_label(): line.get_xydata().tolist() for line in panel[0].lines}


@pytest.mark.parametrize("dims", [("lat", "lon"), ("lon", "lat")])
def test_north_is_up_and_the_date_line_is_no_edge(dims):
    coords = {"lat": [60, 58, 50], "lon": [170, 175, -180, -175]}
    shape = [len(coords[name]) for name in dims]
    truth = xr.DataArray(np.zeros((3, *shape)), {"time": [1, 2, 3]} | coords, ("time", *dims))
    readings = [[0, 0], [0, np.nan], [0, 0]]
    found = panels(run(sf.Grid(shape), readings, truth[:2], stations=[[0, 0], [1, 1]]))
    error = found[0, "", "error"]
    assert error[0].get_xlabel() == "lon" and not error[0].yaxis_inverted()
    # The last step has no truth.
    assert shown(error, 185, 60) == 2000 + (3 if dims[0] == "lat" else 9)
    assert shown(error, 170, 53) == 2000 + (8 if dims[0] == "lat" else 2)
    assert marks(error) == {"stations": [[170, 60]], "no reading": [[175, 58]]}


def test_each_field_and_level_has_its_own_values_and_stations():
    stations = {"stations": [[1, 0, 2], [3, 2, 4]], "station_fields": [0, 1]}
    found = panels(run(sf.Grid((4, 3, 5), 2), np.zeros((3, 2)), **stations))
    assert {quantity for _, _, quantity in found} == {"estimate", "spread"}
    rows = [found[row, "", "estimate"] for row in range(4)]
    assert [shown(row, 4, 1) - 3000 for row in rows] == [19, 29, 79, 89]
    placed = [[p for p in marks(row).get("stations", []) if np.isfinite(p[0])] for row in rows]
    assert placed == [[[2, 1]], [], [], [[4, 3]]]


def test_a_mesh_over_the_date_line_is_one_piece_with_its_island_blank():
    points = [(a, (o + 180) % 360 - 180) for a in range(-9, 10) for o in range(170, 195)]
    points = [p for p in points if abs(p[0]) > 2 or not 173 < p[1] < 178]
    results = run(sf.Points(points, sphere=True), stations=lambda t: [[5, -175 + t]])
    panel = panels(results)[0, "", "estimate"]
    assert np.ptp(panel[0].get_xlim()) < 30
    assert shown(panel, 190, 7) == 3000 + points.index((7, -170))
    assert shown(panel, 175.5, 0) is None
    assert marks(panel) == {"stations": [[188, 5]]}


@pytest.mark.parametrize(
    ("geometry", "axes"),
    [
        (sf.Grid((1, 30)), {1}),
        (sf.Grid((4, 1, 5)), {2}),
        (sf.Points([3, 1, 2]), {1}),
        (sf.Points([[0, 0], [1, 1]]), {2}),
        (sf.Points([[0, 5], [0, 9], [0, -170]], sphere=True), {1}),
        (sf.Points(np.random.default_rng(0).random((50, 3))), {2}),
        (sf.Points(np.eye(4)), set()),
        (sf.Points([[1, 2]]), set()),
    ],
)
def test_a_thin_or_odd_geometry_is_a_line_a_plane_or_not_drawn(geometry, axes):
    results = run(geometry, observed=[0], steps=1)
    views = views_of(results, FieldLayout.of(results))
    assert {view.variables.ndim for view in views} == axes
    assert all(0 <= view.variables.max() < geometry.dim for view in views)


def test_smoothed_maps_are_beside_the_filtered_ones_at_the_middle_step():
    results = run(sf.Grid((3, 4)))
    found = panels(results.assign(smoothed_mean=results["mean"] + 5, smoothed_std=results["std"]))
    assert [shown(found[0, kind, "estimate"], 1, 0) for kind in ("", "smoothed")] == [2001, 2006]
    assert shown(found[0, "smoothed", "error"], 1, 0) == 5


def test_a_long_ring_has_a_space_time_plot_true_to_uneven_times(tmp_path):
    readings = xr.DataArray(np.zeros((3, 2)), {"time": [1, 2, 9]}, ("time", "sensor"))
    results = run(sf.Grid(40, periodic=True), readings, observed=[3, 30])
    panel = panels(results, maps.space_time)[0, "", "estimate"]
    assert [shown(panel, 7, time) for time in (1, 5, 6)] == [1007, 2007, 9007]
    assert [x for x, _ in marks(panel)["stations"]] == [3, 30]
    assert [path.name for path in sf.save_figures(results, tmp_path)[2:]] == ["space_time.png"]
    assert not maps.save_maps(results.isel(variable=slice(4)), tmp_path, "")
    assert not maps.save_maps(run(sf.Grid(10, periodic=True)), tmp_path, "")


def test_the_animation_is_bounded_and_its_frames_follow_the_field(tmp_path, monkeypatch):
    monkeypatch.setattr(maps, "MAX_FRAMES", 4)
    still, moving = maps.save_maps(run(sf.Grid((3, 4)), np.zeros((9, 12)), steps=9), tmp_path, "水")
    assert (still.name, moving.name) == ("maps.png", "animation.gif")
    with Image.open(moving) as gif:
        assert gif.n_frames == 4 and gif.width * gif.height <= maps.MAX_FRAME_PIXELS
        greens = []
        for frame in range(4):
            gif.seek(frame)
            greens.append(gif.convert("RGB").getpixel((gif.width // 4, gif.height // 2))[1])
    # Along viridis, green only grows.
    assert (np.diff(greens) > 20).all()


@pytest.mark.slow
def test_a_jobs_maps_reach_wandb_and_the_report(tmp_path):
    (tmp_path / "model").mkdir()
    (tmp_path / "model/square.yaml").write_text(
        "_target_: scorefilter.linear\n"
        "geometry: {_target_: scorefilter.Grid, shape: [4, 5]}\n"
        "stations: [[0.5, 1], [2, 3.5]]\n"
    )
    script = Path(__file__).parents[2] / "scripts/assimilate.py"
    settings = ["model=square", "filter=kalman", "steps=3", "logger.mode=offline"]
    command = [sys.executable, script, "--config-dir", tmp_path, *settings, "hydra.run.dir=run"]
    folders = {f"WANDB_{name}_DIR": str(tmp_path / name) for name in ("CONFIG", "CACHE", "DATA")}
    subprocess.run(command, cwd=tmp_path, env=os.environ | folders, check=True)
    logged = {path.read_bytes() for path in tmp_path.glob("run/wandb/*run-*/files/media/**/*.*")}
    drawn = list((tmp_path / "run/figures").iterdir())
    assert len(drawn) == 4 and {path.read_bytes() for path in drawn} == logged
    assert report_cli.main([str(tmp_path / "run")]) == 0
    assert "data:image/gif" in (tmp_path / "run/report/index.html").read_text(encoding="utf-8")
