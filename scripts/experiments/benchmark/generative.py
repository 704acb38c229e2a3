"""The published generative filters beside the LETKF, with the denoisers that two of them need."""

import json
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from experiments.benchmark.accuracy import mean_and_error
from experiments.benchmark.trial import Trials, second_half
from scorefilter.app.config import compose_config
from scorefilter.app.config.build import build_model
from scorefilter.io.text import markdown_table
from scorefilter.pretraining.denoiser import train_denoiser

# Each preset's filters. `enff` cannot correct a variable that is not observed.
CASES = {
    "lorenz96_often": ("letkf", "conditional", "enff", "ssls"),
    "lorenz96_half": ("letkf", "conditional", "daisi", "sda"),
}
WINDOWS = {"daisi": 1, "sda": 3}
HEADER = ["Benchmark", "Filter", "Samples", "RMSE", "CRPS", "Spread / RMSE"]
HEADER += ["Training (s)", "A step (s)"]


def _denoiser(folder: Path, preset: Sequence[str], name: str, window: int) -> tuple[Path, float]:
    """Return the file of a denoiser with the default settings, and its training's CPU seconds."""
    path = folder / f"{name}_window{window}.pt"
    timing = path.with_suffix(".json")
    if not timing.exists():
        folder.mkdir(parents=True, exist_ok=True)
        began = time.process_time()
        train_denoiser(build_model(compose_config(preset)), window=window, save=path)
        found = {"format_version": 1, "seconds": time.process_time() - began}
        timing.write_text(json.dumps(found), encoding="utf-8")
    return path, json.loads(timing.read_text(encoding="utf-8"))["seconds"]


def comparison(trials: Trials, names: Sequence[str], seeds: int, extra: Sequence[str]) -> str:
    """Return the error, the calibration and the cost of each filter on these presets."""
    lines = []
    for name, filter in [(case, own) for case in names for own in CASES[case]]:
        preset = [f"experiment=bench/{name}", *extra]
        own, training = [f"filter={filter}"], ""
        if filter in WINDOWS:
            path, seconds = _denoiser(trials.folder, preset, name, WINDOWS[filter])
            own, training = [*own, f"filter.pretrained='{path}'"], f"{seconds:.0f}"
        results = [trials.ours([*preset, *own, f"seed={seed}"]) for seed in range(seeds)]
        if any("failed" in result for result in results):
            lines.append([name, filter, "", "diverged", "", "", training, ""])
            continue
        rmse, crps, spread = (
            np.array([second_half(result, key) for result in results])
            for key in ("rmse", "crps", "spread")
        )
        scores = [mean_and_error([*values], 2) for values in (rmse, crps, spread / rmse)]
        cost = f"{results[0]['seconds']:.3f}"
        lines.append([name, filter, str(results[0]["samples"]), *scores, training, cost])
    return markdown_table(HEADER, lines)
