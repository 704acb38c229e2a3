"""What crashes and hangs cost a filter, with the basin's waves run as an outside program."""

import os
import shutil
import tempfile
import threading
import warnings
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import netcdf_file
from torch import Tensor

from scorefilter.api import assimilate
from scorefilter.app.config import compose_config
from scorefilter.app.config.build import build_filter, build_model
from scorefilter.geometry.fields import Fields
from scorefilter.io.text import markdown_table
from scorefilter.models.builtin import basin_solver as solver
from scorefilter.models.builtin.basin import STIRRING, basin
from scorefilter.models.model import Model
from scorefilter.models.simulators.command import from_command
from scorefilter.verification.feedback import feedback

# Its seed makes one run in 40 crash, and one hang. The others hand their folders to a solver that
# is running already, because starting Python would take twenty times as long as a forecast.
PROGRAM = """case $(($1 % 40)) in 0) exit 1;; 1) sleep 999;; esac
mkfifo reply; exec 3<> reply; echo "$1 $PWD" > "$2"; read _ <&3"""


def _solve(requests: Path) -> None:
    """Forecast a day in each folder that is named in this pipe, until an empty line."""
    with open(requests, "r+b", buffering=0) as pipe:
        while line := pipe.readline().decode().strip():
            seed, name = line.split(" ", 1)
            noise = np.random.default_rng(int(seed)).normal(size=(1, solver.NOISE))
            with netcdf_file(shutil.copy(f"{name}/input.nc", f"{name}/output.nc"), "a") as file:
                h, u, v = (np.nan_to_num(file.variables[field][:][None]) for field in "huv")
                moved, stirred = solver.shallow_water(h, u, v, 1), solver.eddies(STIRRING * noise)
                for field, a, b in zip("huv", moved, stirred, strict=True):
                    file.variables[field][:] = (a + b)[0]
            with open(f"{name}/reply", "r+b", buffering=0) as reply:
                reply.write(b"\n")


def _independent(model: Model, seed: int) -> Model:
    """Return the basin with noise of its own for each member, as a program has to draw it.

    The filter's own draws sum to zero over the members, which alone lowers the error.
    """
    rng = np.random.default_rng(seed)

    def step(x: Tensor, t: float, dt: float) -> Tensor:
        noise = x.new_tensor(rng.normal(size=(len(x), solver.NOISE)))
        return model.dynamics.move(x, noise, t=t, dt=dt)

    return basin(transition=step)


def crashes(seeds: int, overrides: Sequence[str] = ()) -> str:
    """Return the LETKF's RMSE of h after the first fifth, on the same records, in three ways."""
    # A program's members are never mixed, so the others must not be either.
    keys = ["experiment=bench/basin_waves", "filter=letkf", "filter.rotate=false"]
    cfg = compose_config([*keys, *overrides])
    model, filter, rows = build_model(cfg), build_filter(cfg), []
    assert isinstance(model.geometry, Fields)
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(4) as pool:
        os.mkfifo(requests := Path(folder, "requests"))
        threading.Thread(target=_solve, args=[requests], daemon=True).start()
        command = ["sh", "-c", PROGRAM, "basin", "{seed}", str(requests)]
        step = from_command(command, model.geometry, folder, pool, timeout=3, tolerate=0.5)
        for seed in range(seeds):
            runs = [twin := assimilate(model, filter=filter, steps=cfg.steps, seed=seed)]
            same: dict[str, Any] = {"truth": twin["truth"][0].values, "filter": filter}
            with warnings.catch_warnings(action="ignore"):
                for other in (_independent(model, seed), basin(transition=step)):
                    runs.append(assimilate(other, feedback(twin), seed=seed, **same))
            errors = [float(r["field_rmse"][0, cfg.steps // 5 :, 0].mean()) for r in runs]
            failed = f"{int(runs[2]['blown_up'].sum())} of {int(runs[2]['forecasts'].sum()):,}"
            rows.append([seed, *(f"{error:.3f}" for error in errors), failed])
        requests.write_text("\n")
    header = [
        "Seed",
        "Built in",
        "With independent noise",
        "As a program that fails",
        "Failed runs",
    ]
    return markdown_table(header, rows)
