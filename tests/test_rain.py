"""The example on Gothenburg's radar and rain gauges."""

import importlib
import re
import runpy
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[1]
# A shower crosses the city in these steps of the second day.
SHOWER = slice(99, 106)


@pytest.fixture(scope="module")
def script():
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(ROOT / "examples")
        return vars(importlib.import_module("openmrg")) | runpy.run_path(
            str(ROOT / "examples/rain.py")
        )


@pytest.fixture(scope="module")
def weather(script, data):
    return script["read"](data / "openmrg")


def test_the_wind_is_that_of_a_moving_pattern_and_owes_nothing_to_later_scans(script):
    pattern = np.random.default_rng(0).gamma(0.3, size=(48, 37))
    scans = np.array([np.roll(pattern, (-k, 2 * k), (0, 1)) for k in range(6)])
    wind = script["wind_of"](scans)
    # One cell of 2 km in 5 minutes is 6 km in 15.
    np.testing.assert_allclose(wind[2:], [[-6, 12]] * 4, atol=0.1)
    np.testing.assert_array_equal(script["wind_of"](scans[:4]), wind[:4])


@pytest.mark.slow
def test_no_estimate_sees_the_gauge_or_the_scan_that_scores_it(script, weather):
    shower = weather.during(slice(101, 105))
    for task, same in (("gauges", np.s_[:, 3]), ("ahead", np.s_[:2])):
        changed = script["Weather"](*(part.copy() for part in vars(shower).values()))
        changed.gauges[:, 3] += 60
        changed.thirds[..., 3] += 60 * (task == "gauges")
        later = (changed.scans, changed.latest, changed.wind, changed.all_scans, changed.thirds)
        for part in later if task == "ahead" else ():
            part[2:] += 5
        for name, settings in script["CHOSEN"][task].items():
            a, b = (script["scored"](x, task, name, settings)[0] for x in (shower, changed))
            np.testing.assert_allclose(a[same], b[same], atol=1e-9)
            assert a.min() >= 0 and abs(a - b).max() > 1


@pytest.mark.slow
def test_the_baselines_are_those_of_the_page(script, data, tmp_path, capsys):
    script["main"]([str(data / "openmrg"), "--figure", str(tmp_path / "rain.png"), "--filters"])
    printed = re.findall(r": ([\d.]+) mm/h", capsys.readouterr().out)
    page = (ROOT / "docs/examples/rain.md").read_text(encoding="utf-8")
    assert len(printed) == 7 and all(f"| {error} |" in page for error in printed)


@pytest.mark.slow
def test_the_filters_beat_the_simple_estimates_on_one_shower(
    script, weather, data, tmp_path, capsys, monkeypatch
):
    monkeypatch.setitem(script["main"].__globals__, "LAST_DAYS", SHOWER)
    figure = tmp_path / "rain.png"
    script["main"]([str(data / "openmrg"), "--figure", str(figure), "--filters", "letkf", "hybrid"])
    found = re.findall(r"^(.+): ([\d.]+) mm/h", capsys.readouterr().out, re.MULTILINE)
    error = {name: float(x) for name, x in found}
    for name in ("letkf", "hybrid"):
        assert error[f"gauges, {name}"] < error["gauges, nearest radar cell"]
        assert error[f"ahead, {name}"] < min(error["ahead, persistence"], error["ahead, zero"])
    assert figure.read_bytes().startswith(b"\x89PNG")
    settings = script["CHOSEN"]["ahead"]["letkf"]
    squares = script["scored"](weather.during(SHOWER), "ahead", "conditional", settings)[1]
    assert squares.mean() ** 0.5 < error["ahead, zero"]


def test_missing_files_are_refused_with_where_to_get_them(script, tmp_path):
    with pytest.raises(SystemExit, match=r"openmrg_rad_8d\.nc .* from https://github"):
        script["main"]([str(tmp_path)])
