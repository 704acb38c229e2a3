import csv
import json
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
import yaml

from scorefilter.app.report_cli import main
from scorefilter.io.text import inert
from scorefilter.report.jobs import find_jobs
from scorefilter.report.statistics import Estimate, root_mean_square
from scorefilter.report.style import COLOURS
from scorefilter.report.sweep.figures import all_figures
from scorefilter.report.sweep.groups import Sweep
from scorefilter.report.sweep.latex import write_latex
from scorefilter.report.sweep.table import page_columns, write_csv

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


def job(folder, errors=(1.0, 3.0), typed=True, **keys):
    """Write a finished job whose repeats have these errors at each of three steps."""
    (folder / ".hydra").mkdir(parents=True)
    overrides = [f"{key}={value}" for key, value in keys.items()] if typed else []
    (folder / ".hydra/overrides.yaml").write_text(yaml.safe_dump(overrides))
    config = {"dim": 4, "seed": 0} | keys
    config["filter"] = {"name": keys.get("filter", "score")}
    config["model"] = {"_target_": "scorefilter.lorenz96", "dim": config["dim"]}
    (folder / "config.yaml").write_text(yaml.safe_dump(config, sort_keys=False))
    rmse, axes = np.repeat(np.array(errors)[:, None], 3, 1), ("repeat", "time")
    ones = (axes, np.ones_like(rmse))
    results = xr.Dataset({"rmse": (axes, rmse), "spread": ones, "seconds": ones})
    results.to_netcdf(folder / "results.nc", engine="h5netcdf")
    (folder / "summary.json").write_text(json.dumps({"seconds": rmse.size}))
    return folder


def report(root):
    assert main([str(root)]) == 0
    with open(root / "report/table.csv", newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file)), (root / "report/index.html").read_text(encoding="utf-8")


def test_the_report_has_a_row_and_a_figure_for_what_varied(tmp_path):
    for number, dim in enumerate([100, 20]):
        job(tmp_path / str(number), (dim, dim + 2.0), dim=dim, beta=0.1)
    rows, page = report(tmp_path)
    found = [(r["dim"], r["rmse"], r["rmse_se"], r["seconds"]) for r in rows]
    assert found == [("20", "21.0", "1.0", "3.0"), ("100", "101.0", "1.0", "3.0")]
    assert not {"beta", "model.dim"} & set(rows[0])
    pictures = {path.name for path in (tmp_path / "report").glob("*.png")}
    assert pictures == {"curves.png", "against_dim.png"}
    for name in ("curves", "against_dim"):
        pdf = (tmp_path / f"report/{name}.pdf").read_bytes()
        assert pdf.startswith(b"%PDF") and b"/Type3" not in pdf
    assert re.findall(r'(?:src|href)="([^;"]*)', page) == ["data:image/png"] * 2


def test_seeds_are_pooled_and_a_repeated_seed_counts_once(tmp_path):
    job(tmp_path / "0", (1.0, 2.0), seed=0)
    job(tmp_path / "1", (3.0, 6.0), seed=1)
    job(tmp_path / "2", (3.0, 6.0), seed=1, logger="csv")
    (group,) = Sweep.of(find_jobs(tmp_path)).groups
    assert group.repeats == 4
    assert group.estimate("rmse") == pytest.approx((3, np.std([1, 2, 3, 6], ddof=1) / 2))


def test_jobs_that_differ_without_an_override_are_not_pooled(tmp_path):
    job(tmp_path / "monday/0", typed=False, dim=4)
    job(tmp_path / "tuesday/0", typed=False, dim=8, seed=1)
    assert Sweep.of(find_jobs(tmp_path)).keys == ["dim"]


def test_every_job_that_did_not_finish_is_listed_with_its_cause(tmp_path):
    folders = [job(tmp_path / str(dim), dim=dim) for dim in range(6)]
    for folder in folders[:2]:
        (folder / "summary.json").unlink()
    (folders[0] / "error.txt").write_text("The filter diverged.\n")
    (folders[2] / "results.nc").write_bytes((folders[2] / "results.nc").read_bytes()[:500])
    (folders[3] / "summary.json").write_text("{")
    (folders[4] / "config.yaml").write_text("- a list")
    shutil.rmtree(folders[5])
    hydra = {"sweeper": {"params": None}, "overrides": {"task": ["dim=range(6)"]}}
    (tmp_path / "multirun.yaml").write_text(yaml.safe_dump({"hydra": hydra}))
    rows, page = report(tmp_path)
    states = ["failed", "unfinished", "damaged", "damaged", "damaged", "not started"]
    assert [row["status"] for row in rows] == states
    assert {row["rmse"] for row in rows} == {""}
    for text in ("0 of 6 jobs", "The filter diverged.", "results.nc cannot", "config.yaml cannot"):
        assert text in page


def test_a_users_text_is_neither_markup_nor_formula_nor_mathematics(tmp_path):
    job(tmp_path / "0", **{"../note": "<script>alert(1)</script>"})
    job(tmp_path / "1", **{"../note": r"=SUM($\oops$)"})
    rows, page = report(tmp_path)
    assert "<script>" not in page and "&lt;script&gt;" in page
    assert rows[1]["../note"] == r"'=SUM($\oops$)"
    assert (tmp_path / "report/against____note.png").exists()
    assert [inert(text) for text in ("-0.5", "-1+A1", " @x")] == ["-0.5", "'-1+A1", "' @x"]


def test_users_own_filters_each_get_a_colour_and_a_legend_entry(tmp_path):
    labels = ["enkf", "ienkf", "Mine", "_private", "a", "b", "c", "d"]
    for number, label in enumerate(labels):
        job(tmp_path / str(number), filter=label)
    (_, _, figure), _ = all_figures(Sweep.of(find_jobs(tmp_path)))
    colours = {line.get_label().strip(): line.get_color() for line in figure.axes[0].lines}
    assert len(set(colours.values())) == len(labels) and colours["ienkf"] == COLOURS["ienkf"]
    assert {text.get_text().strip() for text in figure.legends[0].texts} == set(labels)


def test_jobs_with_different_networks_of_a_users_own_are_not_pooled(tmp_path):
    for seed, target in enumerate(["mine.small", "mine.large"]):
        path = job(tmp_path / str(seed), seed=seed) / "config.yaml"
        config = yaml.safe_load(path.read_text())
        config["filter"]["network"] = {"_target_": target, "_partial_": True}
        path.write_text(yaml.safe_dump(config))
    assert Sweep.of(find_jobs(tmp_path)).keys == ["filter.network._target_"]


def test_without_a_truth_the_figures_show_spread(tmp_path):
    job(tmp_path / "0", (np.nan,))
    ((_, caption, figure),) = all_figures(Sweep.of(find_jobs(tmp_path)))
    assert caption.startswith("Spread")
    assert list(figure.axes[0].lines[0].get_ydata()) == [1, 1, 1]


def test_a_folder_without_jobs_is_refused_in_one_line(tmp_path, capsys):
    assert main([str(tmp_path)]) == main([str(tmp_path / "absent")]) == 1
    assert len(capsys.readouterr().err.splitlines()) == 2
    assert not list(tmp_path.iterdir())


def test_the_curve_is_the_root_mean_square_with_its_standard_error():
    curve, low, high = root_mean_square(np.array([[1.0, 2.0], [7.0, np.nan]]))
    assert (list(curve), list(low), list(high)) == ([5, 2], [1, 2], [7, 2])


@pytest.mark.parametrize(
    ("estimate", "text"),
    [((0.12345, 0.0123), "0.123 ± 0.012"), ((0.12345, np.nan), "0.123"), ((np.nan,) * 2, "–")],
)
def test_an_estimate_is_rounded_to_its_error(estimate, text):
    assert str(Estimate(*estimate)) == text


@pytest.mark.slow
def test_the_report_needs_neither_torch_nor_pyplot(tmp_path):
    job(tmp_path / "0")
    code = (
        "import sys; from scorefilter.app.report_cli import main; assert main() == 0; "
        "assert not {'torch', 'wandb', 'matplotlib.pyplot'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code, tmp_path], check=True)


def test_smoothed_scores_and_forecasts_are_reported_where_a_job_has_them(tmp_path):
    job(tmp_path / "0", smooth=0)
    path = job(tmp_path / "1", smooth=5) / "results.nc"
    results = xr.load_dataset(path)
    more = {"smoothed_rmse": results["rmse"] / 2, "forecasts": 40 * results["spread"]}
    results.assign(more).to_netcdf(path)
    sweep = Sweep.of(find_jobs(tmp_path))
    write_csv(sweep, tmp_path / "table.csv")
    rows = csv.DictReader((tmp_path / "table.csv").read_text().splitlines())
    assert [(row["smoothed_rmse"], row["forecasts"]) for row in rows] == [("", ""), ("1.0", "40.0")]
    headings = list(page_columns(sweep).values())
    assert headings[:3] == ["RMSE", "Smoothed RMSE", "Spread"] and "Forecasts a step" in headings
    (*_, curves), (*_, against) = all_figures(sweep)
    assert curves.axes[1].lines[-1].get_ydata() == pytest.approx([5**0.5 / 2] * 3)
    assert [against.axes[k].lines[-1].get_ydata()[1] for k in (1, 3)] == [1, 40]


def test_the_page_holds_the_jobs_maps_as_far_as_they_fit(tmp_path, monkeypatch):
    monkeypatch.setattr("scorefilter.report.sweep.maps.MAX_BYTES", 30)
    for seed, still in enumerate([b"\x89PNG still", b"not one"]):
        (folder := job(tmp_path / str(seed), dim=seed) / "figures").mkdir()
        (folder / "maps.png").write_bytes(still)
        (folder / "animation.gif").write_bytes(b"GIF89a moving")
    fields = report(tmp_path)[1].partition("<h2>Fields")[2]
    found = re.findall(r'alt="(\w+), dim=(\d).*?image/(\w+)', fields)
    assert found == [("Maps", "0", "png"), ("Animation", "0", "gif")] and "1 more" in fields


@pytest.mark.slow
def test_several_folders_give_one_report_in_which_each_job_counts_once(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    job(tmp_path / "A/0", dim=4)
    (job(tmp_path / "B/0", dim=8) / "summary.json").unlink()
    job(tmp_path / "C/0", dim=16)
    assert main(["A", str(tmp_path / "B"), "A/0"]) == 0
    rows = csv.DictReader((tmp_path / "A/report/table.csv").read_text().splitlines())
    assert [(row["dim"], row["status"]) for row in rows] == [("4", "finished"), ("8", "unfinished")]
    page = (tmp_path / "A/report/index.html").read_text(encoding="utf-8")
    assert "1 of 2 jobs" in page and "<td>B/0</td>" in page


ODD = [r"[a]_b\input{x}&#%$^~", '*<"θ--|>']


def test_the_latex_table_has_the_pages_numbers_and_a_users_text_as_text(tmp_path):
    job(tmp_path / "0", (1.0, 3.0), my_key=ODD[0])
    job(tmp_path / "1", (1e-9, 3e-9), my_key=ODD[1])
    write_latex(Sweep.of(find_jobs(tmp_path)), tmp_path / "table.tex")
    lines = (tmp_path / "table.tex").read_text(encoding="utf-8").splitlines()
    header, small, large = (line.split(" & ") for line in lines if line.endswith(r"\\"))
    assert header[:3] == [r"my\_key", "Repeats", "RMSE"]
    assert large[1:3] == ["2", r"$2.0 \pm 1.0$"]
    assert small[2] == r"$2.00 \times 10^{-9} \pm 1.0 \times 10^{-9}$"
    assert large[0].startswith(r"{[}a]\_b\textbackslash{}input\{x\}\&\#\%\$\textasciicircum{}")


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_table_and_a_figure_compile_in_a_plain_article(tmp_path):
    for number, text in enumerate([*ODD, "unfinished"]):
        job(tmp_path / str(number), my_key=text)
    (tmp_path / "2/summary.json").unlink()
    report(tmp_path)
    (tmp_path / "report/paper.tex").write_text(
        r"\documentclass{article}\usepackage{graphicx}\begin{document}"
        r"\input{table}\includegraphics[width=9cm]{curves.pdf}\end{document}"
    )
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "paper"]
    subprocess.run(command, cwd=tmp_path / "report", check=True)
