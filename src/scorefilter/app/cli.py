"""The command `scorefilter`. Nothing here imports torch, so that help and typos are quick."""

import argparse
import os
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig

from scorefilter.app import signals
from scorefilter.app.config import CONF, hidden
from scorefilter.app.config.loader import create_hydra
from scorefilter.app.config.tree import PARTS
from scorefilter.app.config.typed import as_typed
from scorefilter.app.launch.compose import show
from scorefilter.app.launch.sweep import plan
from scorefilter.app.launch.task import Origin
from scorefilter.app.messages import RESUME, one_line
from scorefilter.app.pipes import closed_outputs, quiet_on_closed_pipe
from scorefilter.errors import InputError
from scorefilter.models.simulators import workers

GROUPS = ("model", "filter", *PARTS, "network", "trainer", "logger", "experiment")
# The keys whose values name files, folders, columns or stations.
NAMES = (
    *("observations", "truth", "controls", "hydra.run.dir", "hydra.sweep.dir"),
    *("filter.pretrained", "filter.climatology", "columns", "withhold"),
)
EXAMPLES = """\
examples:
  scorefilter -m model=lorenz96 dim=10,100
  scorefilter experiment=paper/bearing filter=apf
  scorefilter model=lorenz96 dim=40 observations=obs.csv truth=truth.csv
  scorefilter -m beta=0.2,0.3 hydra/launcher=slurm hydra.launcher.partition=NAME
"""


@quiet_on_closed_pipe()
def main(argv: Sequence[str] | None = None) -> None:
    """Run the command, and exit: with 0 only if every job has finished."""
    try:
        sys.exit(exit_status(lambda: _command(_parser().parse_intermixed_args(argv))))
    except SystemExit as stop:
        # A caller that gives the arguments has a program of its own, which must go on.
        if argv is None and workers.busy():
            sys.stdout.flush()
            workers.end(stop.code if isinstance(stop.code, int) else 1)
        raise


def exit_status(
    command: Callable[[], int], interrupted: str = " before any work", again: str = RESUME
) -> int:
    """Run a command, and turn any error into one line and the status 1."""
    try:
        with signals.stopping():
            status = command()
    except signals.Interrupted as stop:
        print(f"Interrupted by {stop.name}{interrupted}.", file=sys.stderr)
        raise
    except Exception as error:
        unread = isinstance(error, BrokenPipeError) and closed_outputs()
        if unread or os.environ.get("HYDRA_FULL_ERROR") == "1":
            raise
        print(f"Error: {one_line(error, again)}", file=sys.stderr)
        status = 1
    finally:
        GlobalHydra.instance().clear()
        HydraConfig.instance().cfg = None
    return status


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "scorefilter",
        usage="scorefilter [-m] [KEY=VALUE ...]",
        description="Estimate a state from noisy observations, with a score-based filter.",
        add_help=False,
    )
    add = parser.add_argument
    add("overrides", nargs="*", metavar="KEY=VALUE", help="a key or a group, from those below")
    add("-h", "--help", action="store_true", help="show this help")
    add("-m", "--multirun", action="store_true", help="sweep over each KEY=A,B,...")
    add("-cd", "--config-dir", metavar="DIR", help="a folder of your own, with GROUP/NAME.yaml")
    add("-cn", "--config-name", metavar="NAME", default="config", help="the primary config")
    add("-c", "--cfg", choices=("job", "hydra", "all"), help="show the config, and run nothing")
    add("--resolve", action="store_true", help="with --cfg, fill in each ${...}")
    add("-p", "--package", metavar="KEY", help="with --cfg, show only this part")
    return parser


def _command(args: argparse.Namespace) -> int:
    origin = Origin(Path.cwd(), user_folders(args.config_dir))
    if args.help:
        print(_help(origin.folders))
        return 0
    origin.make_importable()
    hydra = create_hydra(origin.folders)
    GlobalHydra.instance().initialize(hydra)
    name, overrides = args.config_name, [as_typed(item, NAMES) for item in args.overrides]
    named = None if args.config_dir is None else Path(args.config_dir).expanduser().absolute()
    for warning in hidden.check_primary(name, origin.folders, named):
        print(f"Warning: {warning}", file=sys.stderr)
    if args.cfg:
        show(hydra, name, overrides, args.multirun, args.cfg, args.package, args.resolve)
        return 0
    # scorefilter-analyse shares this module, and need not wait for the launchers' libraries.
    from scorefilter.app.launch.launch import launch

    planned = plan(hydra, name, overrides, args.multirun, origin.folders)
    return launch(hydra, name, overrides, planned, origin)


def user_folders(given: str | None) -> tuple[Path, ...]:
    """Return the folders whose YAML files join the built-in ones, in the order of search."""
    folders = [Path.cwd() / "conf", Path.cwd()]
    if given is not None:
        folders.insert(0, Path(given).expanduser().absolute())
        if not folders[0].is_dir():
            raise InputError(f"--config-dir {given} is not a folder. Check the path.")
    return tuple(f for f in dict.fromkeys(folders) if f.is_dir() and f.resolve() != CONF)


def _help(folders: Sequence[Path]) -> str:
    lines = []
    for group in (*GROUPS, "search"):
        pattern = "*/*.yaml" if group == "experiment" else "*.yaml"
        names = {
            str(path.relative_to(root / group).with_suffix(""))
            for root in (CONF, *folders)
            for path in (*(root / group).glob("*.yaml"), *(root / group).glob(pattern))
        }
        lines.append(f"  {group}: {', '.join(sorted(names)) or 'a file of your own'}")
    lines.append("  hydra/launcher: basic, joblib, slurm")
    # The file's own comments describe the keys. Its first paragraph is the list of defaults.
    keys = (CONF / "config.yaml").read_text(encoding="utf-8").partition("\n\n")[2]
    groups = "\n".join(["groups, chosen as GROUP=NAME:", *lines, ""])
    title = "keys (--cfg job --resolve adds those of the chosen model and filter):\n"
    return "\n".join([_parser().format_help(), EXAMPLES, groups, title, keys.rstrip()])
