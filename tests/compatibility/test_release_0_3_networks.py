"""Filters that version 0.3 saved while their networks were in use.

Nothing in `release_0_3_networks` is ever rewritten. The second field is the first in size, which
no linear update can infer and a network can. `score` had made 54 steps and `conditional` 12, each
with `learned` at 1. `expected.json` holds their means after `NEXT`, as they came out undisturbed.
"""

import json
from pathlib import Path

import numpy as np
import pytest
import torch

import scorefilter as sf
from scorefilter.storage import archive

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::scorefilter.FilterWarning")]

STORED = Path(__file__).with_name("release_0_3_networks")
SETTINGS = {"samples": 40, "network": sf.Network(kind="conv", width=12, depth=2)}
FILTERS = {"score": sf.ScoreFilter, "conditional": sf.ConditionalFilter}
NEXT = [2.0, 0.0, -2.0, 0.1, 1.8, -0.1, -1.8, 0.0]


def transition(x, noise):
    u = noise[:, :8]
    return torch.cat([u, u.abs() + 0.1 * noise[:, 8:]], 1)


def unobserved_mean(path, name):
    grid = sf.Grid(8, periodic=True, fields=2)
    model = sf.Model(geometry=grid, transition=transition, observed=range(8), obs_std=0.2)
    return sf.OnlineFilter.load(path, model, FILTERS[name](**SETTINGS)).step(NEXT)["mean"][8:]


def without_weights(name, copy):
    """Write the stored filter with every weight at zero, and all else as it was."""
    contents = archive.load(STORED / f"{name}.pt", "online filter")
    memory = contents["tracker"]["state"]["memory"]["field" if name == "score" else name]
    for weight in (*memory["carried"]["weights"], *memory.get("averaged", ())):
        weight.zero_()
    archive.save(copy, "online filter", contents)
    return copy


@pytest.mark.parametrize("name", FILTERS)
def test_the_next_step_depends_on_the_stored_weights(name, tmp_path):
    expected = json.loads((STORED / "expected.json").read_text())[name][8:]

    kept = unobserved_mean(STORED / f"{name}.pt", name)
    dropped = unobserved_mean(without_weights(name, tmp_path / "dropped.pt"), name)

    # The filter may be improved, and other random numbers alone move its mean by up to 0.33.
    near, far = (np.sqrt(np.mean(np.square(mean - expected))) for mean in (kept, dropped))
    assert near < 0.45 and far > 0.55
