from pathlib import Path

import xarray as xr

import scorefilter as sf

LAW = """
import torch

def counts(x):
    return torch.distributions.Poisson(x + 0.1)
"""
MODEL = """
_target_: scorefilter.linear
likelihood: { _target_: trap.counts, _partial_: true }
bounds: [0, null]
"""
RUN = "model=trap observations=y.csv logger=none hydra.run.dir=run"


def write(rows):
    Path("trap.py").write_text(LAW)
    Path("model/trap.yaml").write_text(MODEL)
    Path("y.csv").write_text(f"year,caught\n{rows}")


def test_a_yaml_file_gives_a_model_a_law_and_bounds(command, home):
    write("2001,0\n2002,\n2003,0\n")
    done = command(f"{RUN} filter=score filter.train_steps=0")
    assert done.status == 0, done.err
    assert xr.load_dataset("run/results.nc")["pit"].isnull().values.ravel().tolist() == [0, 1, 0]
    assert sf.load_density("run").sample(500).min() == 0


def test_the_command_names_the_row_and_column_of_an_impossible_count(command, home):
    write("2001,0\n2002,1.5\n")
    done = command(f"{RUN} filter=bootstrap")
    assert done.status and "1.5 of 'caught' in data row 2 (time 2002)" in done.err
