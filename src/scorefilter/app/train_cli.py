"""The command `scorefilter-train`."""

import argparse
import csv
import sys
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import DictConfig, OmegaConf

from scorefilter.app.cli import exit_status, user_folders
from scorefilter.app.config import CONF
from scorefilter.app.config.loader import create_hydra
from scorefilter.app.config.typed import as_path, as_typed
from scorefilter.app.launch.compose import compose_master
from scorefilter.app.launch.task import Origin
from scorefilter.app.loggers.settings import check_logger, wandb_arguments, wandb_timeout
from scorefilter.app.pipes import quiet_on_closed_pipe
from scorefilter.errors import FilterWarning, InputError
from scorefilter.numerics import checks

EXAMPLES = """\
examples:
  scorefilter-train states=archive.nc 'periodic=[x]' save=prior.pt
  scorefilter-train model=lorenz96 dim=40 window=3 save=prior.pt

keys, beside model=, experiment=, trainer= and logger= as for scorefilter:
"""
# The keys that are arguments of `train_denoiser` as they stand.
PASSED = ("window", "steps", "width", "batch_size", "learning_rate", "seed")
# What chooses or describes the model, and the other groups that a training has a use for.
OF_MODEL, GROUPS = ("model", "experiment", "dim", "beta"), ("trainer", "logger")

Observer = Callable[[dict[str, float]], None]


@quiet_on_closed_pipe()
def main(argv: Sequence[str] | None = None) -> None:
    """Run the command, and exit: with 0 only if the denoiser is written."""
    parser = argparse.ArgumentParser(
        "scorefilter-train",
        usage="scorefilter-train [states=FILE] [model=NAME] [KEY=VALUE ...]",
        description="Train a diffusion model of a climate, as the prior of daisi or sda.",
        epilog=EXAMPLES + (CONF / "train.yaml").read_text(encoding="utf-8").partition("\n\n")[2],
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("overrides", nargs="*", metavar="KEY=VALUE", help="a key from those below")
    add("-cd", "--config-dir", metavar="DIR", help="a folder of your own, with GROUP/NAME.yaml")
    args = parser.parse_intermixed_args(argv)
    again = "run the same command again, which goes on from its last checkpoint"
    sys.exit(exit_status(lambda: _command(args), f". To resume, {again}", again))


def _command(args: argparse.Namespace) -> int:
    origin = Origin(Path.cwd(), user_folders(args.config_dir))
    origin.make_importable()
    overrides = [as_typed(as_path(o, ("states", "save")), ("variables",)) for o in args.overrides]
    if any(
        item.is_sweep_override() for item in OverridesParser.create().parse_overrides(overrides)
    ):
        raise InputError("scorefilter-train makes one denoiser. Give each key one value.")
    cfg = compose_master(create_hydra(origin.folders), "train", overrides, False)[0]
    typed = {item.lstrip("+~").partition("=")[0].partition(".")[0] for item in overrides}
    own = {*map(str, OmegaConf.load(CONF / "train.yaml")), *OF_MODEL, *GROUPS}
    for key in typed - own:
        raise InputError(f"{key} has no effect on a denoiser's training. Leave it out.")
    modelled = bool(typed & {"model", "experiment"})
    if not modelled and (cfg.states is None or typed & {*OF_MODEL}):
        raise InputError("Give states=FILE, or model=NAME to run freely. See --help for examples.")
    if modelled and typed & {"variables", "periodic"}:
        raise InputError("The model's geometry says what variables and periodic would. Drop them.")
    if cfg.trainer.precision != "32-true" or cfg.trainer.callbacks:
        raise InputError("A denoiser is trained in 32-true, with no callbacks. Leave those out.")
    keys: Any = OmegaConf.to_container(OmegaConf.masked_copy(cfg, [*own & {*cfg}]), resolve=True)
    check_logger(keys["logger"])
    with warnings.catch_warnings(action="always", category=FilterWarning):
        warnings.showwarning = lambda text, *_, **__: print(f"Warning: {text}", file=sys.stderr)
        _train(cfg, keys, modelled)
    return 0


def _train(cfg: DictConfig, keys: dict[str, Any], modelled: bool) -> None:
    # These take seconds to import, which --help and a mistyped key need not wait for.
    import torch

    from scorefilter.app.config.build import build_device, build_model
    from scorefilter.geometry.fields import Fields
    from scorefilter.pretraining.denoiser import train_denoiser

    torch.set_num_threads(checks.whole("trainer.threads", cfg.trainer.threads))
    states, geometry, path = keys["states"], None, Path(str(cfg.save)).expanduser()
    if modelled:
        model = build_model(cfg)
        states, geometry = states or model, model.fields or model.geometry
    elif keys["variables"] or keys["periodic"]:
        geometry = Fields(states, keys["variables"], keys["periodic"] or ())
    settings: dict[str, Any] = {key: keys[key] for key in PASSED}
    settings |= {"device": build_device(cfg), "save": path}
    with _logging(keys, path) as log:
        train_denoiser(states, geometry, progress=sys.stdout.isatty(), observers=[log], **settings)
    print(f"Wrote {path} and {path.with_suffix('.png')}. Use it as filter.pretrained={path}.")


@contextmanager
def _logging(keys: dict[str, Any], path: Path) -> Iterator[Observer]:
    """Yield what prints each row of losses, and adds it to the table beside `path` and to wandb."""
    logger, table, run = keys["logger"], path.with_suffix(".csv"), None
    resumed = path.with_suffix(".ckpt").exists() and table.exists()
    rows: list[dict[str, float]] = []

    def log(row: dict[str, float]) -> None:
        nonlocal run
        if not sys.stdout.isatty():
            print("Step {step}: loss {loss:.4f}, held out {held_out:.4f}".format(**row), flush=True)
        fresh = not (rows or resumed)
        rows.append(row)
        if logger["name"] != "none":
            with open(table, "w" if fresh else "a", newline="", encoding="utf-8") as file:
                csv.writer(file).writerows([row.keys()] * fresh + [row.values()])
        if logger["name"] == "wandb":
            # It starts only now, so that a refused request leaves no run behind.
            run = run or stack.enter_context(_wandb_run(keys, path))
            run.log({name: row[name] for name in ("loss", "held_out")}, step=int(row["step"]))

    with ExitStack() as stack:
        yield log
        if run is not None:
            import wandb

            run.log({"figures/generated": wandb.Image(str(path.with_suffix(".png")))})


def _wandb_run(keys: dict[str, Any], path: Path) -> Any:
    """Return a new run, which is offline unless the user has logged in."""
    from scorefilter.app.loggers.wandb_worker import start

    init, folder = wandb_arguments(keys["logger"]), path.resolve().parent / "wandb"
    init |= {"id": uuid.uuid4().hex[:12], "name": init["name"] or f"train {path.stem}"}
    init["config"] = {key: value for key, value in keys.items() if key != "logger"}
    folder.mkdir(exist_ok=True)
    return start(folder, {"init": init, "sweep": None, "timeout": wandb_timeout(keys["logger"])})[0]
