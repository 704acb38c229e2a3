"""One measured run, stored so that an interrupted benchmark goes on where it stopped."""

import hashlib
import json
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from omegaconf import DictConfig, OmegaConf

from scorefilter.app.config import compose_config
from scorefilter.app.config.build import build_filter, build_model
from scorefilter.errors import FilterError, FilterWarning
from scorefilter.io.atomic import replacing
from scorefilter.models.twin import Twin
from scorefilter.numerics.random import stream
from scorefilter.run.assimilation import Assimilation
from scorefilter.run.problem import Problem

FORMAT_VERSION = 1
CURVES = ("rmse", "spread", "crps")

Result = dict[str, Any]


def settings(overrides: Sequence[str]) -> dict[str, Any]:
    """Return the parts of the config that decide a run's result."""
    cfg = compose_config(overrides)
    parts = {key: OmegaConf.to_container(cfg[key], resolve=True) for key in ("model", "filter")}
    return parts | {key: cfg[key] for key in ("samples", "steps", "seed")}


@lru_cache(maxsize=4)
def _simulate(model_settings: str, steps: int | None, seed: int) -> Problem:
    blank: dict[str, Any] = {"dim": None, "beta": None, "estimate": {}}
    model = build_model(DictConfig(blank | {"model": json.loads(model_settings)}))
    problem = Problem.of(model, steps=steps)
    twin, times = Twin(model, stream(seed, 0, "truth")), [problem.start, *problem.times.tolist()]
    rows = [twin.step(k, times[k - 1], times[k]) for k in range(1, len(times))]
    truth, observations = (np.stack(column) for column in zip(*rows, strict=True))
    return replace(problem, model=twin.model, observations=observations, truth=truth)


def simulate(chosen: dict[str, Any]) -> Problem:
    """Return the twin experiment that `assimilate.py` would simulate, made once for all filters."""
    return _simulate(json.dumps(chosen["model"]), chosen["steps"], chosen["seed"])


@dataclass(frozen=True)
class Trials:
    """Measurements, each kept in `folder` under a digest of its settings.

    Attributes:
        dapper: The Python of an environment that has DAPPER.
    """

    folder: Path
    dapper: Path | None = None

    def stored(self, key: Any, measure: Callable[[], Result]) -> Result:
        """Return the stored result for `key`, or measure and store it."""
        digest = hashlib.sha256(json.dumps(key, sort_keys=True).encode()).hexdigest()[:20]
        path = self.folder / "trials" / f"{digest}.json"
        if not path.exists():
            record = {"format_version": FORMAT_VERSION, "settings": key, "result": measure()}
            path.parent.mkdir(parents=True, exist_ok=True)
            with replacing(path) as partial:
                partial.write_text(json.dumps(record))
        return json.loads(path.read_text())["result"]

    def ours(self, overrides: Sequence[str]) -> Result:
        """Return the curves of one run, its number of samples, and CPU seconds a step."""
        chosen = settings(overrides)
        return self.stored(chosen, lambda: _run(overrides, chosen))

    def peer(self, overrides: Sequence[str]) -> Result:
        """Return the same from DAPPER, with the same settings, prior and observations."""
        chosen = settings(overrides)
        return self.stored(chosen | {"peer": "dapper"}, lambda: self._peer(overrides, chosen))

    def _peer(self, overrides: Sequence[str], chosen: dict[str, Any]) -> Result:
        problem, filter = simulate(chosen), build_filter(compose_config(overrides))
        model, cpu = problem.model, problem.model.prior_mean.device
        assert model.sensors.sites is not None
        job = {
            "model": chosen["model"]["_target_"].rpartition(".")[2],
            "dt": model.dt,
            "substeps": chosen["model"]["substeps"],
            "sites": model.sensors.sites.tolist(),
            "obs_std": float(model.sensors.noise.at(0, cpu).std[0]),
            "prior_mean": model.prior_mean.tolist(),
            "prior_std": float(model.prior.std[0]),
            "filter": {"kind": type(filter).__name__, **asdict(filter)},
            "seed": chosen["seed"],
        }
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            (folder / "job.json").write_text(json.dumps(job))
            np.save(folder / "truth.npy", np.asarray(problem.truth))
            np.save(folder / "observations.npy", np.asarray(problem.observations))
            script = Path(__file__).with_name("dapper_peer.py")
            done = subprocess.run([str(self.dapper), "-P", script, folder], capture_output=True)
            if done.returncode:
                raise RuntimeError(f"DAPPER failed: {done.stderr.decode()[-400:]}")
            return json.loads((folder / "result.json").read_text()) | {"samples": filter.samples}


def _run(overrides: Sequence[str], chosen: dict[str, Any]) -> Result:
    filter = build_filter(compose_config(overrides))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FilterWarning)
        run = Assimilation(simulate(chosen), filter, seed=chosen["seed"])
        filter.prepare()
        began = time.process_time()
        try:
            for _ in run:
                pass
        except FilterError as error:
            return {"samples": filter.samples, "failed": str(error)}
    seconds = (time.process_time() - began) / run.recorder.count
    curves = {name: run.recorder.arrays[name].tolist() for name in CURVES}
    return {"samples": filter.samples, "seconds": seconds, **curves}


def second_half(result: Result, name: str, power: int = 1) -> float:
    """Return a curve's power mean over the second half of the run; infinite if it diverged."""
    if "failed" in result:
        return np.inf
    return float(np.mean(np.power(result[name][len(result[name]) // 2 :], power)) ** (1 / power))
