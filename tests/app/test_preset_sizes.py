"""A preset's tuning follows `dim` and `samples`, or the run warns."""

import re
from pathlib import Path

import pytest
import xarray as xr
import yaml

from scorefilter.app import report_cli
from scorefilter.app.config import CONF, compose_job

SPARSE = "experiment=bench/lorenz96_sparse filter=letkf"
PRESETS = {
    path.relative_to(CONF / "experiment").with_suffix("").as_posix(): yaml.safe_load(
        path.read_text()
    )
    for path in sorted(CONF.glob("experiment/*/*.yaml"))
}


def tuned(line):
    cfg, request = compose_job(line.split())
    return (cfg.filter.radius, cfg.filter.inflation), " ".join(request.notes)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("line", "settings"),
    [
        ("dim=400 samples=20", (4, "auto")),
        ("model.dim=400 filter.samples=20", (4, "auto")),
        ("dim=400 samples=20 filter.name=letkf_d400_n20", (4, "auto")),
        ("dim=400 samples=20 tuning.letkf.radius=5", (5, "auto")),
        ("dim=400 samples=20 tuning.letkf_d400_n20.radius=6", (6, "auto")),
        ("samples=30 filter.radius=3 filter.inflation=1.1", (3, 1.1)),
        ("samples=400", (7.3, 1.01)),
    ],
)
def test_the_tuning_for_the_jobs_size_is_chosen_and_the_users_keys_win(line, settings):
    assert tuned(f"{SPARSE} {line}") == (settings, "")


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("samples=20", "for dim=40 samples=400, but this run has dim=40 samples=20"),
        ("dim=400", "also has tunings for dim=400 samples=200; dim=400 samples=20;"),
        ("filter.name=letkf_d400_n20", "for dim=400 samples=20, but this run has dim=40"),
    ],
)
def test_a_tuning_for_another_size_gives_a_warning(line, said):
    assert said in tuned(f"{SPARSE} {line}")[1]


@pytest.mark.slow
@pytest.mark.parametrize("preset", PRESETS)
def test_every_tuning_of_a_preset_is_found_at_its_size_and_warns_at_another(preset):
    for entry, settings in PRESETS[preset]["tuning"].items():
        name, dim, samples = re.fullmatch(r"(.*?)(?:_d(\d+))?(?:_n(\d+))?", entry).groups()
        if not (CONF / f"filter/{name}.yaml").exists():
            continue
        line = [f"experiment={preset}", f"filter={name}"]
        sizes = [f"dim={dim}"] * bool(dim) + [f"samples={samples}"] * bool(samples)
        cfg, request = compose_job(line + sizes)
        assert not request.notes
        assert all(cfg.filter.get(key, cfg.get(key)) == x for key, x in settings.items())
        if entry == name and preset not in ("bench/lorenz63", "paper/bearing"):
            other = "samples=13" if "basin" in preset or "aquifer" in preset else "dim=512"
            assert bool(compose_job([*line, other])[1].notes) == bool(settings.keys() - {"samples"})


@pytest.mark.slow
def test_a_users_own_preset_may_have_a_tuning_for_each_size(command):
    Path("experiment").mkdir()
    Path("experiment/own.yaml").write_text(
        "# @package _global_\ntuning: {enkf: {inflation: 1.1}, enkf_n9: {inflation: 1.3}}\n"
    )
    line = "-m model=walk filter=enkf experiment=own samples=9,10 -c job -p filter.inflation"
    assert re.findall(r"^1\.\d", command(line).out, re.M) == ["1.3", "1.1"]


@pytest.mark.slow
def test_the_warning_reaches_the_terminal_the_results_and_the_report(command):
    done = command(f"-m {SPARSE} samples=20 dim=40,400 steps=2 hydra.sweep.dir=s")
    assert done.lines[0].startswith("Warning: The preset chose inflation, radius of letkf")
    assert "Note on job 0: The preset chose" in done.out
    assert ["notes" in xr.load_dataset(f"s/{k}/results.nc").attrs for k in (0, 1)] == [True, False]
    assert report_cli.main(["s"]) == 0
    assert "dim=40:</span> The preset chose" in Path("s/report/index.html").read_text("utf-8")
