"""The example on ERA5's temperature."""

import re
import runpy
from pathlib import Path

import numpy as np
import pytest

FILE = "era5/t2m_uk_2019_03.nc"


@pytest.fixture(scope="module")
def script():
    return runpy.run_path(str(Path(__file__).parents[1] / "examples/era5.py"))


def test_the_small_kalman_filter_is_exact_and_fitted_on_the_first_days_alone(script, data):
    field = script["read"](data / FILE)[:484]
    case = script["Case"].of(field, 480, 0)
    changed = field.copy()
    changed[480:] += 5
    np.testing.assert_array_equal(script["Case"].of(changed, 480, 0).past, case.past)

    # The textbook's filter on all 1,617 variables.
    c, h = script["covariance"](case, 800), case.weights
    x, p, exact = np.zeros(len(c)), c, []
    for y in case.readings.values:
        x, p = 0.6 * x, 0.36 * p + 0.64 * c
        gain = np.linalg.solve(h @ p @ h.T + 0.09 * np.eye(len(y)), h @ p).T
        x, p = x + gain @ (y - h @ x), p - gain @ (h @ p)
        exact.append(x)
    np.testing.assert_allclose(script["kalman"](case, 800, 0.3, 0.6), exact, atol=1e-8)
    assert case.errors(np.array(exact)).mean() < 0.5 * case.errors(np.zeros((4, len(c)))).mean()


@pytest.mark.slow
def test_the_script_prints_the_pages_errors(script, data, tmp_path, capsys, monkeypatch):
    monkeypatch.setitem(script["main"].__globals__, "MEMBERS", 20)
    script["main"]([str(data / FILE), "--figure", str(tmp_path / "figure.png")])
    printed = dict(re.findall(r"^([a-z ]+): ([\d.]+) K", capsys.readouterr().out, re.MULTILINE))
    page = (Path(__file__).parents[1] / "docs/examples/era5.md").read_text(encoding="utf-8")
    # A tenth of the page's members is quicker, and not as good.
    assert float(printed.pop("letkf")) < 0.6 * float(printed["daily cycle alone"])
    assert len(printed) == 5 and all(f"| {error} |" in page for error in printed.values())
    assert (tmp_path / "figure.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("name", ["absent.nc", "page.nc", "page.grib"])
def test_a_missing_or_wrong_file_is_refused_with_what_to_do(script, name, tmp_path):
    if name != "absent.nc":
        (tmp_path / name).write_text("<!DOCTYPE html>")
    with pytest.raises(SystemExit, match=r"\.grib from https://github|pip install cfgrib"):
        script["main"]([str(tmp_path / name)])
