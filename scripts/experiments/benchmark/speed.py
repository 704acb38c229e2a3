"""Cost of a step, as ratios to yardsticks measured in the same run."""

from collections.abc import Iterable
from itertools import pairwise

from experiments.benchmark.rows import ITERATIVE_PEERS
from experiments.benchmark.scaling import save_scaling
from experiments.benchmark.timing import in_new_process
from experiments.benchmark.trial import Result, Trials, second_half, settings
from scorefilter.errors import InputError
from scorefilter.io.text import markdown_table as markdown

SPARSE, ARCTAN = "experiment=bench/lorenz96_sparse", "experiment=bench/lorenz96_arctan"
LETKF = ["experiment=bench/lorenz96", "filter=letkf"]
# Each filter's problem, and its dimensions.
SCALING = {
    "score": (["model=lorenz96", "steps=4"], (100, 1000, 10_000)),
    "conditional": ([SPARSE, "filter=conditional", "steps=4"], (100, 1000, 10_000)),
    "letkf": ([*LETKF, "steps=10"], (1000, 10_000, 100_000)),
    "ensf": (
        [ARCTAN, "filter=ensf", "steps=3", "filter.sampler_steps=50"],
        (1000, 10_000, 100_000),
    ),
}
LARGE = {
    "conditional": [SPARSE, "filter=conditional", "dim=1000"],
    "score": ["model=lorenz96", "dim=10000"],
    "ensf": [ARCTAN, "filter=ensf", "dim=10000"],
    "ensf_million": [ARCTAN, "filter=ensf", "dim=1000000", "steps=3", "filter.sampler_steps=100"],
}


def _timed(trials: Trials, overrides: list[str], rates: bool = False) -> Result:
    chosen = settings(overrides)
    if chosen["steps"] == 1:
        raise InputError("The first step is not timed, so steps must be at least 2.")
    print(" ".join(overrides), flush=True)
    return trials.stored({"timed": overrides, **chosen}, lambda: in_new_process(overrides, rates))


def split(run: Result) -> dict[str, float]:
    """Return the seconds in each part of a `score` step, from what `timing.measure` found.

    Overhead is what Lightning adds to the training steps, and all that lies outside the filter.
    """
    lightning = run["fit"] - run["training"]
    return {
        "Forecast": run["forecast"],
        "Training": run["training"],
        "Sampling": run["sampling"],
        "Gaussian fit, guard": run["update"] - run["fit"] - run["sampling"],
        "Overhead": lightning + run["step"] - run["forecast"] - run["update"],
        "Step": run["step"],
    }


def step(trials: Trials, extra: list[str]) -> str:
    """Split a `score` step at d = 100, by default and in the paper's configuration."""
    base = ["model=lorenz96", "dim=100", "steps=30", "logger.mode=offline"]
    paper = ["filter.sampler=euler", "filter.sampler_steps=1000", "filter.patience=null"]
    ours, half, theirs = (
        _timed(trials, [*base, *own, *extra], rates=True)
        for own in ([], ["trainer.precision=bf16-mixed"], paper)
    )
    lines = []
    for name, run in (("default", ours), ("bfloat16", half), ("paper's, K = 1,000", theirs)):
        times = [f"{1000 * part:.1f}" for part in split(run).values()]
        lines.append([name, *times, f"{run['mean_rmse']:.4f}", f"{run['peak'] / 1e9:.2f}"])
    table = markdown(["Milliseconds", *split(ours), "RMSE", "Peak GB"], lines)
    rate = theirs["operations"] / theirs["network"]
    overhead = split(ours)["Overhead"]
    ratios = [
        ["The paper's step over the default", f"{theirs['step'] / ours['step']:.1f} times"],
        ["Lightning, logging and the loop, in a default step", f"{overhead / ours['step']:.0%}"],
    ]
    for key, name in (("mm", "`torch.mm`"), ("onednn", "oneDNN")):
        if key in theirs:
            label = f"The paper's network passes, over {name}'s {theirs[key] / 1e9:.0f} GFLOP/s"
            ratios.append([label, f"{rate / theirs[key]:.0%}"])
    return f"{table}\n{markdown(['Ratio', 'Measured'], ratios)}"


def field(trials: Trials, extra: list[str]) -> str:
    """Split a `score` step on turbulence, in units of its forecast."""
    parts = split(
        _timed(trials, ["experiment=bench/sqg_arctan", "steps=15", "logger=none", *extra])
    )
    return markdown([*parts], [[f"{part / parts['Forecast']:.1f}" for part in parts.values()]])


def peers(trials: Trials, extra: list[str]) -> str:
    """Compare our filters with DAPPER's LETKF on the same observations."""
    if trials.dapper is None:
        return "Give --dapper to compare with DAPPER.\n"
    large = [*LETKF, "dim=4000", "steps=30"]
    pairs = {
        "`letkf`, 7 members, d = 40": ([*LETKF, "steps=1000"], [*LETKF, "steps=1000"]),
        "`letkf`, 7 members, d = 4,000": (large, large),
    }
    runs = {
        name: (trials.ours([*own, *extra]), trials.peer([*other, *extra]))
        for name, (own, other) in pairs.items()
    }
    return _against_dapper(runs)


def iterative(trials: Trials, extra: list[str]) -> str:
    """Compare `ienkf` with DAPPER's iEnKS, at its settings and on the same observations."""
    if trials.dapper is None:
        return "Give --dapper to compare with DAPPER.\n"
    its = ITERATIVE_PEERS["lorenz96_sparse"]
    equal = [f"samples={its['N']}", f"filter.inflation={its['infl']}", f"filter.lag={its['Lag']}"]
    ours = trials.ours([SPARSE, "filter=ienkf", *equal, "filter.radius=null", *extra])
    name = f"`ienkf`, sparse, {its['N']} members, lag {its['Lag']}"
    return _against_dapper({name: (ours, trials.peer([SPARSE, *extra], its))})


def _against_dapper(runs: dict[str, tuple[Result, Result]]) -> str:
    lines = []
    for name, (ours, theirs) in runs.items():
        cells = [f"{1000 * run['seconds']:.3g}" for run in (ours, theirs)]
        cells.append(f"{theirs['seconds'] / ours['seconds']:.1f}")
        lines.append([name, *cells, *(f"{second_half(run, 'rmse'):.3f}" for run in (ours, theirs))])
    header = ["Our filter", "ms a step", "DAPPER's", "Times faster", "RMSE", "DAPPER's RMSE"]
    return markdown(header, lines)


def scaling(trials: Trials, extra: list[str]) -> str:
    """Measure time and memory against dimension, and draw scaling.png."""
    lines, curves = [], {}
    for name, (base, dims) in SCALING.items():
        runs = {d: _timed(trials, [*base, f"dim={d}", "logger=none", *extra]) for d in dims}
        curves[name] = [(d, run["step"], run["added"]) for d, run in runs.items()]
        for small, big in pairwise(dims):
            if big == 10 * small:
                a, b = runs[small], runs[big]
                cells = [f"{a['step']:.3g} → {b['step']:.3g}", f"{b['step'] / a['step']:.1f}"]
                cells += [f"{a['added'] / 1e6:.0f} → {b['added'] / 1e6:.0f}"]
                lines.append(
                    [name, f"{small:,} → {big:,}", *cells, f"{b['added'] / a['added']:.1f}"]
                )
    save_scaling(curves, trials.folder / "scaling.png")
    return markdown(["Filter", "d", "Seconds a step", "Ratio", "MB added at peak", "Ratio"], lines)


def large(trials: Trials, names: Iterable[str], extra: list[str]) -> str:
    """Run whole jobs at high dimension."""
    lines = []
    for name in names:
        run = _timed(trials, [*LARGE[name], "logger=none", *extra])
        errors = [f"{run['mean_rmse']:.3f}", f"{second_half(run, 'rmse'):.3f}"]
        costs = [f"{run['step']:.3g}", f"{run['peak'] / 1e9:.2f}"]
        lines.append(
            [f"`{' '.join([*LARGE[name], *extra])}`", str(len(run["rmse"])), *errors, *costs]
        )
    return markdown(["Job", "Steps", "RMSE", "Second half", "Seconds a step", "Peak GB"], lines)


SECTIONS = {
    "step": step,
    "field": field,
    "peers": peers,
    "iterative": iterative,
    "scaling": scaling,
}
