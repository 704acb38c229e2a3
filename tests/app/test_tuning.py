import inspect
from pathlib import Path

import pytest
from omegaconf import OmegaConf

import scorefilter as sf
from scorefilter.app.config import CONF, compose_config
from scorefilter.app.config.build import build_filter

RUN = "model=walk steps=1 hydra.run.dir=run"


def built(line):
    return build_filter(compose_config(line.split()))


def write(path, text):
    Path(path).parent.mkdir(exist_ok=True)
    Path(path).write_text(text)


@pytest.mark.parametrize("name", sorted(path.stem for path in CONF.glob("filter/*.yaml")))
def test_a_filters_yaml_gives_the_defaults_of_its_class_and_repeats_none(name):
    filter = built(f"model=linear filter={name}")
    raw = OmegaConf.to_container(OmegaConf.load(CONF / f"filter/{name}.yaml"))
    arguments = set(raw) & set(inspect.signature(type(filter)).parameters)

    assert filter == type(filter)()
    assert [key for key in arguments if not str(raw[key]).startswith("${")] == []


def test_every_tuning_key_reaches_the_filter():
    tuning = "{learning_rate:0.1,loss:sliced,damping:2.0,guidance:{implicit:false},guard:false,"
    tuning += "width:7,network:{depth:1},precision:64-true,warm_start:false}"
    assert built(f"+tuning.score={tuning}") == sf.ScoreFilter(
        learning_rate=0.1,
        loss="sliced",
        guidance=sf.DampedGuidance(damping=2.0, implicit=False),
        network=sf.Network(width=7, depth=1),
        precision="64-true",
        warm_start=False,
    )
    assert not built("filter=conditional +tuning.conditional.importance=false").importance
    moment = built("filter/guidance=moment +tuning.score_moment.iterations=5")
    assert moment.guidance.iterations == 5


def test_the_filters_key_and_the_top_level_win_over_the_tuning():
    tuning = "+tuning.score={samples:50,inflation:1.5,damping:2.0,width:7}"
    filter = built(f"{tuning} samples=60 filter.inflation=1.1 filter.guidance.damping=3 width=9")

    assert (filter.samples, filter.inflation) == (60, 1.1)
    assert (filter.guidance.damping, filter.network.width) == (3, 9)
    assert built("experiment=bench/lorenz96 width=9").network.width == 9
    assert built("experiment=paper/bearing +tuning.score.width=9").network.width == 9


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("filter=enkf +tuning.enkf.inflaton=1.1", "Did you mean tuning.enkf.inflation?"),
        ("filter=enkf +tuning.enkf.width=8", "tuning.enkf.width"),
        ("filter=enkf +tuning.enkf.precision=64-true", "tuning.enkf.precision"),
        ("filter=enkf +tuning.enkf.name=other", "tuning.enkf.name"),
        ("filter=enkf +tuning.enkf=3", "tuning.enkf.KEY"),
        ("filter=enkf +tuning.enfk.inflation=1.1", "Check the name enfk"),
        ("+tuning.score.iterations=3", "tuning.score.iterations"),
        ("+tuning.score.guidance.dampng=3", "dampng"),
    ],
)
def test_a_tuning_key_that_cannot_be_applied_is_refused(command, line, cause):
    done = command(f"{RUN} {line}")
    assert done.status == 1 and cause in done.err


def test_tuning_for_a_filter_that_no_job_runs_gives_a_warning(command):
    done = command(f"{RUN} filter=enkf +tuning.apf.jitter=0.5")
    assert done.status == 0
    assert done.lines == ["Warning: tuning.apf.jitter has no effect, as the filter here is enkf."]


def test_tuning_applies_to_a_users_yaml_whether_or_not_it_has_the_key(command):
    write("filter/wide.yaml", "_target_: scorefilter.EnKF\ninflation: 1.2\n")
    command(f"{RUN} filter=wide +tuning.wide.inflation=1.3 +tuning.wide.samples=12")
    stored = OmegaConf.load("run/config.yaml").filter

    assert (stored.name, stored.inflation, stored.samples) == ("wide", 1.3, 12)
    assert stored.square_root is sf.EnKF().square_root


@pytest.mark.parametrize(
    ("path", "text", "line"),
    [
        (
            "filter/big.yaml",
            "defaults: [enkf, _self_]\nsamples: 33\n",
            "filter=big experiment=paper/bearing",
        ),
        (
            "experiment/big.yaml",
            "# @package _global_\ndefaults: [paper/bearing, _self_]\nfilter: {samples: 33}\n",
            "filter=enkf experiment=big",
        ),
    ],
)
def test_a_users_file_wins_over_a_built_in_presets_tuning(command, path, text, line):
    write(path, text)
    assert command(f"{line} --cfg job --resolve -p filter.samples").out == "33\n"
