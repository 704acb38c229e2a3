"""The command `scorefilter-analyse`."""

import argparse
import atexit
import ctypes
import gc
import logging
import os
import sys
import warnings
from collections.abc import Sequence
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from scorefilter.app.cli import exit_status, user_folders
from scorefilter.app.config import CONF
from scorefilter.app.config.loader import create_hydra
from scorefilter.app.config.targets import instantiate
from scorefilter.app.config.typed import as_path, as_typed
from scorefilter.app.launch.compose import compose_master
from scorefilter.app.launch.task import Origin
from scorefilter.app.messages import unknown_key
from scorefilter.app.pipes import quiet_on_closed_pipe
from scorefilter.errors import FilterWarning, InputError
from scorefilter.models.simulators import workers
from scorefilter.numerics import checks

EXAMPLE = """\
example:
  scorefilter-analyse 'members=forecast/*/restart.nc' observations=obs.csv output=analysis \\
      'variables=[temp,salt]' filter=letkf filter.radius=200 memory=memory.pt

keys (--cfg job adds those of the chosen filter):
"""
# The keys that are arguments of `analyse` as they stand.
PASSED = (
    "variables",
    "periodic",
    "scale",
    "mask",
    "grid",
    "bounds",
    "transforms",
    "reject",
    "withhold",
    "columns",
    "seed",
)
# The keys whose value is one path, and the others whose values are names.
PATHS = ("grid", "members", "observations", "output", "memory", "predicted")
NAMES = ("members", "variables", "columns", "withhold", "filter.pretrained", "filter.climatology")
# Two settings of glibc's allocator, and the size of the largest array that it is to reuse.
M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3
REUSED_BYTES = 2**27


@quiet_on_closed_pipe()
def main(argv: Sequence[str] | None = None) -> None:
    """Run the command, and exit: with 0 only if the members and the memory are written."""
    # A caller that gives the arguments has a program of its own, whose settings must stay.
    alone = argv is None
    if alone:
        gc.disable()  # `_import_libraries` enables it.
        atexit.register(gc.freeze)
    args = _parser().parse_intermixed_args(argv)
    again = "run the same command again. The forecasts and the memory are as they were"
    sys.exit(exit_status(lambda: _command(args, alone), ". Run it again", again))


def _keys() -> str:
    return (CONF / "analyse.yaml").read_text(encoding="utf-8").partition("\n\n")[2]


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "scorefilter-analyse",
        usage="scorefilter-analyse members=GLOB observations=FILE output=DIR [KEY=VALUE ...]",
        description="Assimilate one time's observations into the members' netCDF files.",
        epilog=EXAMPLE + _keys(),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("overrides", nargs="*", metavar="KEY=VALUE", help="filter=NAME, or a key from those below")
    add("-cd", "--config-dir", metavar="DIR", help="a folder of your own, with GROUP/NAME.yaml")
    add("-cn", "--config-name", metavar="NAME", default="analyse", help="the primary config")
    add("-c", "--cfg", choices=("job",), help="show the config, and run nothing")
    add("--resolve", action="store_true", help="with --cfg, fill in each ${...}")
    return parser


def _command(args: argparse.Namespace, alone: bool) -> int:
    origin = Origin(Path.cwd(), user_folders(args.config_dir))
    origin.make_importable()
    if several := [item for item in args.overrides if "=" not in item and item[:1] != "~"]:
        raise InputError(f"{several[0]} is no KEY=VALUE. Put a pattern of members in quotes.")
    overrides = [as_typed(as_path(item, PATHS), NAMES) for item in args.overrides]
    cfg = compose_master(create_hydra(origin.folders), args.config_name, overrides, False)[0]
    cfg = OmegaConf.masked_copy(cfg, [str(key) for key in cfg if key != "hydra"])
    if args.cfg:
        print(OmegaConf.to_yaml(cfg, resolve=args.resolve), end="")
        return 0
    known = [*OmegaConf.load(CONF / "analyse.yaml"), "filter", "network", "trainer"]
    for key in (
        item[1:].partition("=")[0].partition(".")[0] for item in args.overrides if item[0] == "+"
    ):
        if key.lstrip("+") not in (*known, "hydra"):
            raise InputError(unknown_key(key.lstrip("+"), map(str, known)))
    for key in ("members", "observations", "output"):
        if cfg.get(key) is None:
            raise InputError(f"Give {key}=... See --help for an example.")
    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings())
        warnings.simplefilter("always", FilterWarning)
        warnings.showwarning = lambda message, *_, **__: print(
            f"Warning: {message}", file=sys.stderr
        )
        log, handler = logging.getLogger("scorefilter"), logging.StreamHandler(sys.stdout)
        stack.callback(log.setLevel, log.level)
        stack.callback(log.removeHandler, handler)
        log.setLevel(logging.INFO)
        log.addHandler(handler)
        if alone:
            _import_libraries()
            _reuse_memory()
        _analyse(cfg, stack)
    return 0


def _analyse(cfg: DictConfig, stack: ExitStack) -> None:
    # These take seconds to import, which --help and a mistyped key need not wait for.
    import torch

    from scorefilter.app.config.build import build_device, build_filter
    from scorefilter.offline.cycle import analyse
    from scorefilter.offline.members import find

    if build_device(cfg).type != "cpu":
        raise InputError("scorefilter-analyse runs on the CPU. Use trainer=cpu.")
    torch.set_num_threads(checks.whole("trainer.threads", cfg.trainer.threads))
    keys: Any = OmegaConf.to_container(cfg, resolve=True)
    members = (
        [*map(str, keys["members"])] if isinstance(keys["members"], list) else str(cfg.members)
    )
    if cfg.samples is not None and cfg.samples != (count := len(find(members)[0])):
        raise InputError(
            f"members={cfg.members} are {count}, and not samples={cfg.samples}. Check that every "
            "forecast has finished."
        )
    paths: dict[str, Any] = {
        k: None if keys[k] is None else str(keys[k]) for k in ("memory", "predicted", "output")
    }
    passed = {key: keys[key] for key in PASSED if keys[key] is not None or key == "reject"}
    read = {key: value for key, value in keys["read"].items() if value is not None}
    passed["operators"] = instantiate("operators", keys["operators"])
    filter, executor = build_filter(cfg), _executor(keys["executor"], cfg.workers)
    if hasattr(executor, "shutdown"):
        stack.callback(executor.shutdown)
    analyse(members, str(cfg.observations), filter, executor=executor, **paths, **passed, **read)


def _import_libraries() -> None:
    """Import what the analysis needs, and only then begin to collect garbage.

    Searching all that torch imports for garbage, then and at exit, is a fifth of a small analysis.
    """
    if not sys.modules.keys() & {"xarray", "dask"}:
        # xarray looks for Dask once, when it first reads an array. No array here is Dask's.
        sys.modules["dask"] = None  # type: ignore[assignment]
        try:
            import xarray

            xarray.Variable("x", [0.0]).load()
        finally:
            del sys.modules["dask"]
    import scorefilter.app.config.build
    import scorefilter.offline.cycle  # noqa: F401

    gc.freeze()
    gc.set_threshold(200_000)
    gc.enable()


def _reuse_memory() -> None:
    """Have glibc keep freed arrays for the next member or tile, and not ask for new pages."""
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(M_MMAP_THRESHOLD, REUSED_BYTES)
        mallopt(M_TRIM_THRESHOLD, 2 * REUSED_BYTES)


def _executor(node: Any, count: int) -> Executor | Any:
    if checks.whole("workers", count) == 1:
        return instantiate("executor", node)
    if node is not None:
        raise InputError("Give either workers or executor, and not both.")
    # The workers are forked before the first search for neighbours, and would each import this.
    import scipy.spatial  # noqa: F401

    # A worker must end with a killed command, even if it has had no task.
    return ProcessPoolExecutor(count, initializer=workers.attend, initargs=(os.getpid(), False))


if __name__ == "__main__":
    main()
