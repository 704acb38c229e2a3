"""A run says which of a learned filter's settings had no effect."""

import warnings
from dataclasses import dataclass, field

import numpy as np
import pytest

import scorefilter as sf
from scorefilter.filters.learned import LearnedFilter
from scorefilter.run.idle import _listed


@dataclass(kw_only=True)
class Reporting(LearnedFilter):
    """A learned filter that only reports the diagnostics that it is given."""

    info: dict = field(default_factory=dict)
    patience: int | None = 1

    def build(self, model):
        raise AssertionError

    def prepare(self):
        pass

    def analyse(self, model, state, likelihood, generator):
        return state, dict(self.info)


UNUSED = {"learned": 0.0, "train_steps": 30}
EARLY = {"learned": 0.5, "train_steps": 20}


@pytest.mark.parametrize(
    ("info", "settings", "note", "warns"),
    [
        (UNUSED, {}, "weight of 0 at every step", False),
        (UNUSED, {"network": sf.Network(width=8)}, "weight of 0 at every step", True),
        (UNUSED, {"warm_start": False}, "warm_start", True),
        ({"learned": 0.0, "train_steps": 0}, {"train_steps": 9}, "never trained", True),
        ({}, {"train_steps": 0}, "never trained", False),
        ({}, {"train_steps": 0, "learning_rate": 0.1}, "never trained", True),
        ({"learned": 1.0}, {"train_steps": 0, "network": sf.Network(width=8)}, "was used", False),
        (EARLY, {}, "more than 20 optimiser steps. filter.patience=null", False),
        (EARLY, {"train_steps": 99}, "train_steps=99 was never reached", True),
        (EARLY, {"train_steps": 20, "warm_start": False}, None, False),
        ({"learned": np.nan}, {"warm_start": False}, None, False),
    ],
)
def test_an_idle_setting_is_noted_and_warned_of_if_the_user_chose_it(info, settings, note, warns):
    with warnings.catch_warnings(record=True, action="always") as caught:
        results = sf.assimilate(sf.linear(), filter=Reporting(info=info, **settings), steps=2)
    assert note in results.attrs["notes"] if note else "notes" not in results.attrs
    said = [str(w.message) for w in caught if w.category is sf.FilterWarning]
    assert said == ([results.attrs["notes"]] if warns else [])


def test_a_list_of_settings_names_each_once():
    assert _listed("width", "network", "loss") == "width, network and loss"


def test_the_summary_has_the_networks_diagnostics_only_where_they_were_recorded():
    filter = Reporting(info=EARLY | {"gain": 0.25, "held_out": np.nan})
    summary = sf.summarise(sf.assimilate(sf.linear(), filter=filter, steps=2))
    assert (summary["gain"], summary["learned"], summary["train_steps"]) == (0.25, 0.5, 20)
    assert not {"held_out", "loss"} & set(summary)
