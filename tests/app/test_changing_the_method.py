"""The parts on the page "Changing the method", used from YAML as that page says."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import scorefilter as sf
from scorefilter.app import report_cli

PAGE = (Path(__file__).parents[2] / "docs" / "changing.md").read_text(encoding="utf-8")
GROUPS = ("filter/schedule", "filter/guidance", "filter/sampler", "filter/loss", "network")
SMALL = "samples=12 steps=2 filter.train_steps=2 filter.sampler_steps=8"


@pytest.fixture
def mine(home):
    # The last block of Python runs the parts, and the others define them.
    blocks = re.findall(r"^```python\n(.*?)^```", PAGE, re.DOTALL | re.MULTILINE)
    Path("mine.py").write_text("\n".join(blocks[:-1]), encoding="utf-8")
    for name, text in re.findall(r'^```yaml title="(.+?)"\n(.*?)^```', PAGE, re.S | re.M):
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text, encoding="utf-8")


def means(command, folder, line):
    done = command(f"{SMALL} {line} hydra.run.dir={folder}")
    assert done.status == 0, done.err
    return xr.load_dataset(f"{folder}/results.nc")["mean"].values


@pytest.mark.slow
@pytest.mark.parametrize("model", ["bearing", "lorenz96", "basin"])
def test_each_part_changes_the_estimates(mine, command, model):
    usual = means(command, "usual", f"model={model}")
    for k, group in enumerate(GROUPS):
        assert not np.array_equal(means(command, k, f"model={model} {group}=mine"), usual), group
    together = " ".join(f"{group}=mine" for group in GROUPS)
    means(command, "all", f"model={model} {together}")
    assert np.isfinite(sf.load_density("all").sample(3)).all()


@pytest.mark.slow
def test_the_pages_commands_run_and_the_report_tells_their_jobs_apart(mine, command):
    sweep, single = re.findall(r"^scorefilter (.*)", PAGE, re.MULTILINE)
    assert command(f"{single} {SMALL}").status == 0
    sweep = sweep.replace("linear,mine", "linear,cosine,mine").replace("3,30", "3")
    assert command(f"{sweep} {SMALL} hydra.sweep.dir=sweep").status == 0
    report_cli.main(["sweep"])
    table = Path("sweep/report/table.csv").read_text(encoding="utf-8")
    assert all(table.count(name) == 1 for name in ("linear", "cosine", "mine"))


@pytest.mark.slow
def test_our_sampler_as_a_target_is_our_sampler_by_name(command):
    function = "filter.sampler={_target_:scorefilter.euler_sampler,_partial_:true}"
    named = means(command, "named", "model=lorenz96 filter.sampler=euler")
    assert np.array_equal(means(command, "function", f"model=lorenz96 {function}"), named)


def test_the_paper_filter_is_labelled_by_its_guidance_and_stores_its_score(command):
    means(command, "run", "model=bearing filter=paper filter/guidance=moment")
    assert "name: paper_moment" in Path("run/config.yaml").read_text(encoding="utf-8")
    assert json.loads(Path("run/summary.json").read_text())["learned"] == 1
    density = sf.load_density("run")
    x = density.sample(4)
    assert density.score(x, 0.3).shape == x.shape
    np.testing.assert_allclose(density.score(x[0], 0.3), density.score(x, 0.3)[0], rtol=1e-3)
    with pytest.raises(sf.InputError, match=r"shape \(points, 2\)"):
        density.score([1.0, 2.0, 3.0])
