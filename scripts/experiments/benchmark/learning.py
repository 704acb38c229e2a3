"""What the conditional filter's learning adds with 20 members, how far it carries, and its cost."""

import tempfile
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from experiments.benchmark.accuracy import mean_and_error
from experiments.benchmark.curves import save_curves
from experiments.benchmark.localisation import learned, save_localisation
from experiments.benchmark.maps import save_maps
from experiments.benchmark.rows import FEW_MEMBERS, rows
from experiments.benchmark.trial import Result, Trials, second_half, settings, simulate
from scorefilter.api import assimilate
from scorefilter.errors import FilterWarning
from scorefilter.filters.base import Filter, State
from scorefilter.filters.conditional.filter import ConditionalFilter
from scorefilter.filters.ensemble.letkf import LETKF
from scorefilter.io.checkpoints import save_state
from scorefilter.io.text import markdown_table as markdown
from scorefilter.numerics.random import stream
from scorefilter.run.problem import Problem

SPARSE = ["experiment=bench/lorenz96_sparse", "dim=400", "samples=20", "filter=conditional"]
ABLATIONS = {
    "conditional": [],
    "no flow": ["filter.flow=false"],
    "no warm start": ["warm_start=false"],
    "no training": ["filter.train_steps=0"],
}
MAPS = {
    "sqg": ("hybrid", "conditional", "letkf"),
    "sqg_arctan": ("score", "letkf_inverted", "ensf"),
}
# The truth's noise over one interval of 0.4, of which the filters' model knows nothing.
UNKNOWN_NOISE = 0.3
# A frozen network is scored from this step on.
SETTLED = 20
# A pretrained start is judged on this many steps, and Bach's protocol on this many truths.
START, TRUTHS = 100, 10


def _scores(result: Result) -> list[str]:
    rmse = second_half(result, "rmse")
    return [f"{rmse:.3f}", f"{second_half(result, 'spread') / rmse:.2f}"]


def _filtered(problem: Problem, filter: Filter, seed: int, keep: Path | None = None) -> Result:
    """Return the curves of a run and its CPU seconds a step. Its last state is stored in `keep`."""
    last: dict[str, State] = {}
    filter.prepare()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FilterWarning)
        began = time.process_time()
        results = assimilate(
            problem.model,
            problem.observations,
            truth=problem.truth,
            filter=filter,
            seed=seed,
            observers=[lambda step: last.update(state=step.state)],
        )
    seconds = (time.process_time() - began) / len(problem.times)
    if keep is not None:
        keep.mkdir(parents=True, exist_ok=True)
        save_state(keep, 0, len(problem.times) - 1, last["state"])
    return {name: results[name].values[0].tolist() for name in ("rmse", "spread")} | {
        "seconds": seconds
    }


def curves(trials: Trials, extra: list[str]) -> str:
    """Draw the error against time beside the rivals', over the three seeds of the main table."""
    runs = {
        row.label: [trials.ours([*row.overrides, *extra, f"seed={seed}"]) for seed in range(3)]
        for row in rows("lorenz96_sparse_d400_n20")
        if row.label in ("conditional", "letkf", "ienkf")
    }
    title = "Sparsely observed Lorenz-96, with 400 variables and 20 members"
    return f"![{title}]({save_curves(title, runs, trials.folder / 'few_members.png').name})\n"


def maps(trials: Trials, extra: list[str]) -> str:
    """Draw two cases of turbulence, on seed 0."""
    text = ""
    for benchmark, labels in MAPS.items():
        found = {row.label: [*row.overrides, *extra, "seed=0"] for row in rows(benchmark)}
        runs = {label: trials.ours(found[label]) for label in labels}
        problem = simulate(settings(found[labels[0]]))
        path = save_maps(problem, runs, trials.folder / f"{benchmark}.png")
        text += f"![{benchmark}]({path.name})\n"
    return text


def localisation(trials: Trials, extra: list[str]) -> str:
    """Draw what the covariance has learned after 50 steps of sparsely observed turbulence."""
    problem = simulate(settings(["experiment=bench/sqg_sparse", "steps=50", *extra]))
    path = save_localisation(learned(problem), trials.folder / "localisation.png")
    return f"![The learned localisation]({path.name})\n"


def ablations(trials: Trials, extra: list[str]) -> str:
    """Take away one part of the filter at a time."""
    lines = [
        [name, *_scores(trials.ours([*SPARSE, *overrides, *extra]))]
        for name, overrides in ABLATIONS.items()
    ]
    return markdown(["Filter", "RMSE", "Spread / RMSE"], lines)


def wrong_model(trials: Trials, extra: list[str]) -> str:
    """Give the truth noise that the model lacks. The LETKF's best setting on this run is shown."""
    chosen = settings([*SPARSE, *extra])

    def run(filter: Filter) -> Result:
        def measure() -> Result:
            noisy = simulate(settings([*SPARSE, f"beta={UNKNOWN_NOISE / 0.4**0.5}", *extra]))
            return _filtered(replace(noisy, model=simulate(chosen).model), filter, chosen["seed"])

        return trials.stored(chosen | {"wrong model": repr(filter)}, measure)

    rivals = [run(LETKF(radius=r, inflation=f)) for r in (3.0, 4.0) for f in (1.06, 1.1, 1.2)]
    best = min(rivals, key=lambda result: second_half(result, "rmse"))
    lines = [
        ["conditional", *_scores(run(ConditionalFilter(samples=20)))],
        ["letkf", *_scores(best)],
    ]
    return markdown(["Filter, with unknown noise", "RMSE", "Spread / RMSE"], lines)


def frozen(trials: Trials, extra: list[str]) -> str:
    """Train on one seed, and run that network frozen on another, on a ring ten times as long."""
    teacher = settings([*SPARSE, *extra, "seed=100"])
    steps, dim = teacher["steps"], 10 * teacher["model"]["dim"]

    def measure() -> Result:
        long = simulate(settings([*SPARSE, *extra, f"dim={dim}", f"steps={min(steps, 100)}"]))
        with tempfile.TemporaryDirectory() as folder:
            reused = ConditionalFilter(samples=20, pretrained=folder)
            return {
                "learning": _filtered(
                    simulate(teacher), ConditionalFilter(samples=20), 100, Path(folder)
                ),
                "frozen": _filtered(long, replace(reused, train_steps=0), 0),
                "still learning": _filtered(long, reused, 0),
            }

    runs = trials.stored(teacher | {"reused": dim}, measure)
    lines = [["learning", str(dim // 10), _scores(runs["learning"])[0]]]
    for name in ("frozen", "still learning"):
        curve = runs[name]["rmse"]
        lines.append([name, str(dim), f"{np.mean(curve[min(SETTLED, len(curve) // 2) :]):.3f}"])
    lines = [[*line, f"{runs[line[0]]['seconds']:.2f}"] for line in lines]
    return markdown(["Network", "d", "RMSE", "Seconds a step"], lines)


def pretrained(trials: Trials, extra: list[str]) -> str:
    """Compare a cold start on seed 0 with one from the network that was learned on seed 1."""
    lines = []
    for benchmark in (*(b for b in FEW_MEMBERS if b != "sqg_arctan"), "lorenz96_sparse_d400_n20"):
        base = [*rows(benchmark)[0].overrides, *extra]
        reused = f"filter.pretrained='{trials.network([*base, 'seed=1'])}'"
        cold = trials.ours([*base, "seed=0"])
        warm = trials.ours([*base, reused, f"steps={min(START, len(cold['rmse']))}", "seed=0"])
        scores = (np.mean(run[name][:START]) for name in ("rmse", "crps") for run in (cold, warm))
        lines.append([benchmark, *(f"{score:.3f}" for score in scores)])
    return markdown(["Benchmark", "RMSE, cold", "Pretrained", "CRPS, cold", "Pretrained"], lines)


def bach(trials: Trials, extra: list[str]) -> str:
    """Run the protocol of Bach et al. (2025): every cycle counts, and the network is frozen."""
    base, lines = ["experiment=bench/lorenz96_quarter", "steps=1500", "model.prior_std=1.0"], []
    for samples, tuning in ((10, "letkf"), (20, "letkf_n20")):
        # A longer ring gives more examples a step, of the same dynamics.
        teacher = [base[0], "dim=400", f"samples={samples}", "filter=conditional", *extra]
        network = trials.network([*teacher, "seed=100"])
        frozen = ["filter=conditional", f"filter.pretrained='{network}'", "filter.train_steps=0"]
        for name, own in (
            ("conditional", frozen),
            ("letkf", ["filter=letkf", f"filter.name={tuning}"]),
        ):
            runs = ([*base, *own, f"samples={samples}", *extra, f"seed={k}"] for k in range(TRUTHS))
            errors = [float(np.mean(trials.ours(run).get("rmse", np.inf))) for run in runs]
            lines.append([name, str(samples), mean_and_error(errors, 3)])
    return markdown(["Filter", "Members", "RMSE"], lines)


def long_run(trials: Trials, extra: list[str]) -> str:
    """Return the RMSE in each tenth of 5,000 steps."""
    result = trials.ours([*SPARSE, "steps=5000", *extra])
    if "failed" in result:
        return f"The long run failed: {result['failed']}\n"
    tenths = [f"{part.mean():.3f}" for part in np.array_split(np.array(result["rmse"]), 10)]
    return markdown(["Tenth", *map(str, range(1, 11))], [["RMSE", *tenths]])


@torch.no_grad()
def _cost(problem: Problem, filter: Filter, keep: Path) -> float:
    """Return the CPU time of a step over that of its forecast, after the first step."""
    assert problem.observations is not None
    generator, forecasts, updates = stream(0, 0, "filter"), [], []
    state = filter.start(problem.model, problem.start, generator)
    for now, y in zip(problem.times.tolist(), problem.observations, strict=True):
        began = time.process_time()
        state = filter.predict(problem.model, state, now, generator)
        forecasts.append(time.process_time() - began)
        state = filter.update(problem.model, state, torch.from_numpy(y), generator)[0]
        updates.append(time.process_time() - began)
    save_state(keep, 0, 0, state)
    return sum(updates[1:]) / sum(forecasts[1:])


def cost(trials: Trials, extra: list[str]) -> str:
    """Time a step on the turbulence benchmark against its forecast, before training first rests."""
    chosen = settings(["experiment=bench/sqg", "filter=conditional", "steps=20", *extra])

    def measure() -> Result:
        with tempfile.TemporaryDirectory() as folder:
            still = ConditionalFilter(samples=20, pretrained=folder, train_steps=0)
            filters = {"learning": ConditionalFilter(samples=20), "frozen": still}
            return {name: _cost(simulate(chosen), f, Path(folder)) for name, f in filters.items()}

    lines = [[name, f"{r:.1f}"] for name, r in trials.stored(chosen | {"cost": 1}, measure).items()]
    return markdown(["Network, on sqg", "A step, in forecast times"], lines)


SECTIONS: dict[str, Callable[[Trials, list[str]], str]] = {
    "curves": curves,
    "maps": maps,
    "localisation": localisation,
    "ablations": ablations,
    "wrong_model": wrong_model,
    "frozen": frozen,
    "pretrained": pretrained,
    "bach": bach,
    "long": long_run,
    "cost": cost,
}
