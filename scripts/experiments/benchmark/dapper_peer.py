"""Run one filter in DAPPER. DAPPER's own Python runs this file, so it imports nothing of ours."""

import json
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np


def _method(settings: dict[str, Any]) -> Any:
    from dapper import da_methods

    if settings["kind"] == "iEnKS":
        return da_methods.iEnKS("Sqrt", **{k: v for k, v in settings.items() if k != "kind"})
    size = settings["samples"]
    if settings["kind"] == "BootstrapFilter":
        return da_methods.PartFilt(N=size, reg=settings["jitter"], NER=settings["threshold"])
    shared = {"N": size, "infl": settings["inflation"], "rot": settings["square_root"]}
    if settings["kind"] == "LETKF":
        # DAPPER multiplies its radius by 1.82 to get the Gaspari–Cohn half-width.
        return da_methods.LETKF(loc_rad=settings["radius"] / 1.82, **shared)
    return da_methods.EnKF("Sqrt" if settings["square_root"] else "PertObs", **shared)


def main(folder: Path) -> None:
    """Read the job in `folder`, and write result.json there."""
    import dapper
    import dapper.tools.progressbar
    from dapper import mods
    from dapper.mods import KS, Lorenz63, Lorenz96
    from dapper.tools.localization import nd_Id_localization

    job = json.loads((folder / "job.json").read_text())
    truth, observations = np.load(folder / "truth.npy"), np.load(folder / "observations.npy")
    (steps, dim), substeps, sites = truth.shape, job["substeps"], np.array(job["sites"])
    step = job["dt"] / substeps
    # Each model's step, and the sites in one local analysis, as in DAPPER's own presets.
    dynamics, batch = {
        "lorenz63": lambda: (Lorenz63.step, 1),
        "lorenz96": lambda: (Lorenz96.step, 2),
        "kuramoto": lambda: (KS.Model(dt=step).step, 4),
    }[job["model"]]()
    sensors = mods.partial_Id_Obs(dim, sites) | {"noise": job["obs_std"] ** 2}
    sensors["localizer"] = nd_Id_localization((dim,), (batch,), sites)
    if job["observation"] != "identity":
        read, g = sensors["model"], {"arctan": np.arctan}[job["observation"]]
        sensors["model"] = lambda x: g(read(x))
    members = []

    def counted(x: np.ndarray, t: float, dt: float) -> np.ndarray:
        members.append(len(np.atleast_2d(x)))
        return dynamics(x, t, dt)

    problem = mods.HiddenMarkovModel(
        {"M": dim, "model": counted, "noise": 0},
        sensors,
        mods.Chronology(step, dko=substeps, Ko=steps - 1, BurnIn=0),
        mods.GaussRV(mu=np.array(job["prior_mean"]), C=job["prior_std"] ** 2),
    )
    # DAPPER wants the truth at every model step, and scores it at observation times alone.
    every_step = np.vstack([truth[:1], truth.repeat(substeps, 0)])
    dapper.tools.progressbar.disable_progbar = True
    dapper.set_seed(job["seed"] + 1)
    # Its optional diagnostics are left out, so that the time is its filter's.
    dapper.rc.comps["max_spectral"] = 0
    method, began = _method(job["filter"]), time.process_time()
    method.assimilate(problem, every_step, observations, liveplots=False, fail_gently=False)
    result = {
        "seconds": (time.process_time() - began) / steps,
        "samples": method.N,
        # Its time loop is its own, so every step is given the mean.
        "forecasts": [sum(members) / substeps / steps] * steps,
        "rmse": method.stats.err.rms.a.tolist(),
        "spread": method.stats.spread.rms.a.tolist(),
    }
    (folder / "result.json").write_text(json.dumps(result))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
