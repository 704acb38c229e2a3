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
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from omegaconf import DictConfig, OmegaConf

from scorefilter.app.config import compose_config
from scorefilter.app.config.build import build_filter, build_model, filter_settings
from scorefilter.app.config.targets import defaults, locate
from scorefilter.errors import FilterError, FilterWarning, InputError
from scorefilter.filters.base import Filter
from scorefilter.filters.conditional.memory import Memory
from scorefilter.io.checkpoints import save_state
from scorefilter.io.posing import pose
from scorefilter.models.twin import Twin
from scorefilter.numerics.random import stream
from scorefilter.run.assimilation import Assimilation
from scorefilter.run.problem import Problem
from scorefilter.storage.atomic import replacing

FORMAT_VERSION = 2
CURVES = ("rmse", "spread", "crps", "forecasts")
# Fields in different units are judged by the first, or else by this one. The aquifer's is ln K.
JUDGED = {"scorefilter.aquifer": 1}

Result = dict[str, Any]


def settings(overrides: Sequence[str]) -> dict[str, Any]:
    """Return the parts of the config that decide a run's result."""
    return _settings(compose_config(overrides))


def _settings(cfg: DictConfig) -> dict[str, Any]:
    model: Any = OmegaConf.to_container(cfg.model, resolve=True)
    model = {key: value for key, value in model.items() if value is not None}
    chosen = {"model": model, "filter": filter_settings(cfg), "steps": cfg.steps, "seed": cfg.seed}
    return chosen | ({"smooth": cfg.smooth} if cfg.smooth else {})


@lru_cache(maxsize=4)
def _simulate(model_settings: str, steps: int | None, seed: int) -> Problem:
    blank: dict[str, Any] = {"dim": None, "beta": None, "estimate": {}}
    model = build_model(DictConfig(blank | {"model": json.loads(model_settings)}))
    problem = pose(model, steps=steps)
    twin, times = Twin(model, stream(seed, 0, "truth")), [problem.start, *problem.times.tolist()]
    source, records = problem.source, problem.records
    shape = (len(problem.times), model.sensors.size) if records is None else len(records.frame)
    truth, observations = np.empty((len(problem.times), model.dim)), np.full(shape, np.nan)
    for k, span in enumerate(pairwise(times)):
        truth[k], observations[source.rows(k)] = twin.step(
            k + 1, *span, source.sensors(model.sensors, k)
        )
    return replace(problem, model=twin.model, observations=observations, truth=truth)


def simulate(chosen: dict[str, Any]) -> Problem:
    """Return the twin experiment that `assimilate.py` would simulate, made once for all filters."""
    return _simulate(json.dumps(chosen["model"]), chosen["steps"], chosen["seed"])


def _departures(node: Any) -> Any:
    """Return settings without labels and defaults, so that a new config key changes no digest."""
    if not isinstance(node, dict):
        return node
    usual = defaults(locate("_target_", node["_target_"])) if "_target_" in node else {}
    return {
        key: float(value) if type(value) is int else _departures(value)
        for key, value in node.items()
        if key != "name" and value != usual.get(key) and (value != [] or key in usual)
    }


def _agree(stored: Any, given: Any) -> bool:
    """Return whether the settings that both have are equal. They differ if a default has moved."""
    if not isinstance(stored, dict) or not isinstance(given, dict):
        return stored == given
    return all(_agree(stored[key], given[key]) for key in stored.keys() & given.keys() - {"name"})


@dataclass(frozen=True)
class Trials:
    """Measurements, each kept in `folder`/trials as FILTER-DIGEST.json.

    Attributes:
        dapper: The Python of an environment that has DAPPER.
        device: Where our filters run. Only runs on the CPU are timed.
    """

    folder: Path
    dapper: Path | None = None
    device: str = "cpu"

    def _path(self, key: dict[str, Any]) -> Path:
        text = json.dumps(_departures(key), sort_keys=True)
        kind = "DAPPER" if "peer" in key else key["filter"]["_target_"].rpartition(".")[2]
        digest = hashlib.sha256(text.encode()).hexdigest()[:20]
        return self.folder / "trials" / f"{kind}-{digest}.json"

    def stored(self, key: dict[str, Any], measure: Callable[[], Result]) -> Result:
        """Return the stored result for the settings `key`, or measure and store it."""
        path = self._path(key)
        record = json.loads(path.read_text()) if path.exists() else {}
        if record.get("format_version") != FORMAT_VERSION or not _agree(record["settings"], key):
            record = {"format_version": FORMAT_VERSION, "settings": key, "result": measure()}
            path.parent.mkdir(parents=True, exist_ok=True)
            with replacing(path) as partial:
                partial.write_text(json.dumps(record))
        return record["result"]

    def ours(self, overrides: Sequence[str]) -> Result:
        """Return the curves and warnings of one run, its samples, and CPU seconds a step."""
        cfg = compose_config(overrides)
        chosen = _settings(cfg)
        keep = self._path(chosen).with_suffix("")
        return self.stored(chosen, lambda: _run(build_filter(cfg), chosen, keep, self.device))

    def network(self, overrides: Sequence[str]) -> Path:
        """Return the folder, for `pretrained`, of what that run of `conditional` learned."""
        self.ours(overrides)
        return self._path(settings(overrides)).with_suffix("")

    def peer(self, overrides: Sequence[str], iterative: dict[str, Any] | None = None) -> Result:
        """Return the same from DAPPER, with the same prior and observations.

        Args:
            iterative: The arguments of its iEnKS. Without them, it has our filter's settings.
        """
        chosen = settings(overrides) | {"peer": "dapper"}
        if iterative:
            method = chosen["filter"] = {"kind": "iEnKS", **iterative}
        else:
            filter = build_filter(compose_config(overrides))
            method = {"kind": type(filter).__name__, **asdict(filter)}
            if method.get("relaxation") or method.get("inflation") == "auto":
                raise InputError("DAPPER has no relaxation or inflation=auto. Leave them out.")
        return self.stored(chosen, lambda: self._peer(method, chosen))

    def _peer(self, method: dict[str, Any], chosen: dict[str, Any]) -> Result:
        problem = simulate(chosen)
        model, cpu = problem.model, problem.model.prior_mean.device
        assert model.sensors.sites is not None
        job = {
            "model": chosen["model"]["_target_"].rpartition(".")[2],
            "dt": model.dt,
            "substeps": chosen["model"]["substeps"],
            "sites": model.sensors.sites.tolist(),
            "observation": chosen["model"].get("observation", "identity"),
            "obs_std": float(model.sensors.noise.at(0, cpu).std[0]),
            "prior_mean": model.prior_mean.tolist(),
            "prior_std": float(model.prior.std[0]),
            "filter": method,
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
            return json.loads((folder / "result.json").read_text())


def _run(filter: Filter, chosen: dict[str, Any], keep: Path, device: str) -> Result:
    smooth = chosen.get("smooth", False)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FilterWarning)
        options = {"seed": chosen["seed"], "smooth": smooth, "device": device}
        run = Assimilation(simulate(chosen), filter, **options)
        filter.prepare()
        began = time.process_time()
        try:
            for step in run:
                state = step.state
                # A smoother's backward pass comes after the last step, and is not timed.
                spent = time.process_time() - began
        except FilterError as error:
            result: Result = {"failed": str(error)}
        else:
            result = {"seconds": spent / run.recorder.count} if device == "cpu" else {}
            if "conditional" in state.memory:
                learned = Memory.read(state.memory["conditional"]).reusable().stored()
                keep.mkdir(parents=True, exist_ok=True)
                save_state(keep, 0, 0, replace(state, memory={"conditional": learned}))
            arrays, field = run.recorder.arrays, JUDGED.get(chosen["model"]["_target_"], 0)
            own = {n: arrays[f"field_{n}"][:, field] for n in CURVES if f"field_{n}" in arrays}
            result |= {name: (arrays | own)[name].tolist() for name in CURVES}
            if state.log_weights is None and chosen["model"]["_target_"].endswith("sqg"):
                result["last_mean"] = state.samples.mean(0).tolist()
            if smooth:
                result["smoothed_rmse"] = run.recorder.arrays["smoothed_rmse"].tolist()
    messages = [str(item.message) for item in caught if item.category is FilterWarning]
    return result | {"samples": filter.samples, "warnings": messages}


def second_half(result: Result, name: str, power: int = 1) -> float:
    """Return a curve's power mean over the second half of the run; infinite if it diverged."""
    if "failed" in result:
        return np.inf
    return float(np.mean(np.power(result[name][len(result[name]) // 2 :], power)) ** (1 / power))
