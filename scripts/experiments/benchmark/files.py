"""What an analysis of members' files costs: a large one, a small one, and one beside NEDAS's."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter, map_coordinates

from scorefilter.filters.ensemble.letkf import LETKF
from scorefilter.io.text import markdown_table
from scorefilter.offline.cycle import analyse

MEMBERS, RADIUS = 20, 10.0
COMMAND = [sys.executable, "-m", "scorefilter.app.analyse_cli", "members=forecast/*.nc"]
COMMAND += [
    "observations=records.csv",
    "output=analysis",
    "filter=letkf",
    f"filter.radius={RADIUS}",
]
# A fresh process has no peak of its own to hand on, and learns that of its largest descendant.
_WATCH = """import psutil, resource, subprocess, sys, time
child = psutil.Popen(sys.argv[1:], stdout=subprocess.DEVNULL)
while child.status() != psutil.STATUS_ZOMBIE:
    own = child.cpu_times()
    time.sleep(0.05)
status = child.wait()
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(used.ru_maxrss, used.ru_utime + used.ru_stime, own.user + own.system)
sys.exit(status)"""


def ensemble(folder: Path, fields: int, levels: int, side: int, count: int) -> pd.DataFrame:
    """Write smooth random members in single precision, and records of one more. Return those."""
    rng, names = np.random.default_rng(0), [f"f{k}" for k in range(fields)]
    coords = {"z": np.arange(levels), "y": np.arange(side), "x": np.arange(side)}
    noise = rng.standard_normal((MEMBERS + 1, fields + 1, side, side), np.float32)
    modes = 14 * gaussian_filter(noise, (0, 0, 4, 4))
    angle = np.linspace(0, 1.5, levels, dtype=np.float32)[:, None, None]
    (folder / "forecast").mkdir()
    for k, own in enumerate(modes):
        state = own[:-1, None] * np.cos(angle) + own[1:, None] * np.sin(angle)
        if k < MEMBERS:
            data = {name: ((*coords,), x) for name, x in zip(names, state, strict=True)}
            xr.Dataset(data, coords).to_netcdf(folder / "forecast" / f"{k:02}.nc")
    at = rng.uniform(0, 1, (3, count)) * [[levels - 1], [side - 1], [side - 1]]
    field = rng.integers(fields, size=count)
    value = map_coordinates(state, [field, *at], order=1) + rng.normal(size=count)
    table = pd.DataFrame(dict(zip(coords, at, strict=True)))
    table = table.assign(field=np.array(names)[field], value=value, error=1.0)
    table.to_csv(folder / "records.csv", index=False)
    return table


def _command(folder: Path, command: list[str]) -> tuple[float, float, float, float]:
    """Return seconds on the clock, of CPU in all and in the command's own process, and peak GB."""
    began, watched = time.perf_counter(), [sys.executable, "-c", _WATCH, *command]
    done = subprocess.run(watched, cwd=folder, check=True, stdout=subprocess.PIPE)
    (peak, cpu, own), clock = map(float, done.stdout.split()), time.perf_counter() - began
    return clock, cpu, own, peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


def _copy(folder: Path) -> float:
    """Return the seconds that copying the members takes, until they are on the disk."""
    began = time.perf_counter()
    for file in shutil.copytree(folder / "forecast", folder / "copy").iterdir():
        with open(file, "r+b") as copy:
            os.fsync(copy.fileno())
    seconds = time.perf_counter() - began
    shutil.rmtree(folder / "copy")
    return seconds


def large(fields: int = 4, levels: int = 40, side: int = 256, records: int = 100_000) -> str:
    """Return the cost of the command, with and without localisation between levels."""
    rows = []
    with tempfile.TemporaryDirectory() as name:
        ensemble(folder := Path(name), fields, levels, side, records)
        os.sync()
        copy = float(np.median([_copy(folder) for _ in range(3)]))
        for scale, workers in ((0, 1), (0, 2), (1, 1), (1, 2)):
            keys = [f"scale={{z:{scale}}}", f"workers={workers}"]
            clock, cpu, own, peak = _command(folder, [*COMMAND, *keys])
            shutil.rmtree(folder / "analysis")
            numbers = (f"{x:.1f}" for x in (clock, cpu, own, copy, clock / copy))
            rows.append([("no", "yes")[scale], workers, *numbers, f"{peak:.2f}"])
    header = ["Localised between levels", "Workers", "Seconds", "CPU seconds"]
    header += ["Of those, in its own process", "Copying (s)"]
    return markdown_table([*header, "Ratio", "Largest process (GB)"], rows)


def small(repeats: int = 5) -> str:
    """Return the CPU seconds of the command on 32² cells, and of importing what it must."""
    with tempfile.TemporaryDirectory() as name:
        ensemble(folder := Path(name), 1, 1, 32, 100)
        commands = [*COMMAND, "memory=memory.pt"], [sys.executable, "-c", "import torch, xarray"]
        seconds = [[_command(folder, command)[1] for command in commands] for _ in range(repeats)]
    ours, floor = np.median(seconds, axis=0)
    header = ["The command (s)", "`import torch, xarray` (s)", "Ratio"]
    return markdown_table(header, [[f"{x:.2f}" for x in (ours, floor, ours / floor)]])


def beside_nedas(python: Path, levels: int = 10, side: int = 128, count: int = 5000) -> str:
    """Return the CPU seconds of both LETKFs on one field, and how far their means differ."""
    with tempfile.TemporaryDirectory() as name:
        table = ensemble(folder := Path(name), 1, levels, side, count)
        files = sorted(folder.glob("forecast/*"))
        x = np.array([xr.load_dataset(file)["f0"] for file in files], float)
        predicted = [map_coordinates(one, table[["z", "y", "x"]].T, order=1) for one in x]
        job = {"members": x, "predicted": predicted, "places": table[["y", "x"]], "radius": RADIUS}
        np.savez(folder / "job.npz", **job, **table[["value", "error"]])
        peer = Path(__file__).with_name("nedas_peer.py")
        subprocess.run([python.absolute(), "-P", peer, folder], check=True)
        theirs, began = dict(np.load(folder / "result.npz")), time.process_time()
        filter = LETKF(radius=RADIUS, inflation=1)
        found = analyse(files, table, filter, scale={"z": 0}, output=folder / "analysis")
        ours = time.process_time() - began
        mean = np.mean([xr.load_dataset(file)["f0"] for file in found.members], 0)
    gap = np.linalg.norm(mean - theirs["mean"]) / np.linalg.norm(theirs["mean"] - x.mean(0))
    header = [
        "`analyse`, with its files (s)",
        "NEDAS, without (s)",
        "Ratio",
        "Increments differ by",
    ]
    numbers = (f"{s:.1f}" for s in (ours, theirs["seconds"], theirs["seconds"] / ours))
    return markdown_table(header, [[*numbers, f"{gap:.1%}"]])
