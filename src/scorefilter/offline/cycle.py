"""`analyse`: one cycle's analysis, for a model that runs elsewhere."""

import copy
import logging
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import pandas as pd
import torch
import xarray as xr

from scorefilter.errors import InputError, warn
from scorefilter.filters.base import Filter
from scorefilter.filters.ensemble.enkf import EnKF
from scorefilter.filters.ensemble.hybrid import HybridEnKF
from scorefilter.geometry.fields import Fields
from scorefilter.geometry.masks import question_land
from scorefilter.io.results import write_records
from scorefilter.io.tables import ReadOptions
from scorefilter.models.simulators.executors import is_local, run_all
from scorefilter.numerics import checks
from scorefilter.numerics.random import stream
from scorefilter.observations.quality import STATUSES, Control
from scorefilter.offline import limits, writing
from scorefilter.offline.gaps import around_gaps, without_idle
from scorefilter.offline.members import Member, find
from scorefilter.offline.memory import Memory
from scorefilter.offline.observing import Observing
from scorefilter.offline.outline import Outline, Trace
from scorefilter.offline.tiled import LARGE, Tiled
from scorefilter.offline.tiles import vector_of
from scorefilter.offline.whole import Whole
from scorefilter.run.monitor import Monitor
from scorefilter.storage.locks import holding, make_writable
from scorefilter.verification.feedback import in_words


@dataclass(frozen=True)
class Analysis:
    """What `analyse` returns.

    Attributes:
        members: A Dataset along `member`. With `output`, it is the paths of the files instead.
        feedback: The records in their order, with `forecast`, `forecast_std`, `analysis` and
            `status`.
        memory: What to give the next analysis.
    """

    members: Any
    feedback: pd.DataFrame
    memory: dict[str, Any]


# Training and gradients need autograd, whatever the caller has switched off.
@torch.inference_mode(False)
@torch.no_grad()
def analyse(
    members: xr.Dataset | str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
    observations: Any,
    filter: Filter | None = None,
    memory: dict[str, Any] | str | os.PathLike[str] | None = None,
    predicted: Any = None,
    *,
    variables: Sequence[str] | None = None,
    periodic: Sequence[str] = (),
    scale: Mapping[str, float] | None = None,
    mask: Any = None,
    grid: xr.Dataset | str | os.PathLike[str] | None = None,
    bounds: Any = None,
    transforms: Mapping[str, str] | str | None = None,
    operators: Mapping[str, Callable[..., Any]] | None = None,
    reject: float | str | None = "auto",
    withhold: Sequence[str] | float | None = None,
    columns: Mapping[str, str] | None = None,
    seed: int = 0,
    output: str | os.PathLike[str] | None = None,
    executor: Executor | None = None,
    **read: Unpack[ReadOptions],
) -> Analysis:
    """Assimilate one time's records into an ensemble, with no model.

    Returns the analysed `members`, the records' `feedback`, and the `memory` for the next cycle.

    Args:
        members: A Dataset along `member`, or netCDF files: a list, or a pattern such as
            "forecast/*/restart.nc". Of several times in a member, the latest is analysed.
        observations: Records, as `read_records` takes them. All count, whatever their times.
        filter: Unset, `HybridEnKF`. Its `samples` becomes the number of members.
        memory: That of the last result, or a file that is read if it exists and is then replaced.
        predicted: (members, records) from your own operators, or a file of that. A record with a
            NaN here is `outside`. It needs `EnKF` or `LETKF`.
        variables, periodic, scale, mask, grid: As for `Fields`.
        bounds, transforms, operators: As for `Model`.
        reject, withhold, columns: As for `assimilate`. A share to withhold is met on average.
        output: A folder. Each member's file is copied there with its variables replaced, beside
            feedback.csv, and the result's `members` are those paths.
        executor: Shares out the members and the tiles of `EnKF` or `LETKF`. Its workers must see
            the members' files, and `output` or else the temporary directory.
        read: Options of `read_records`, such as `fields` or `missing`.

    Raises:
        InputError: If the members disagree, or the filter, the memory or a file cannot be used.
    """
    for key in read.keys() - ReadOptions.__annotations__.keys():
        raise TypeError(f"analyse() got an unexpected keyword argument {key!r}")
    filter = HybridEnKF() if filter is None else filter
    limits.require_offline(filter, predicted, operators, executor)
    control = Control.of(reject, withhold, checks.whole("seed", seed, 0))
    ensemble, root = find(members)
    if filter.samples != len(ensemble):
        filter = copy.copy(filter)
        filter.samples = len(ensemble)
        try:
            filter.__post_init__()
        except InputError as error:
            raise InputError(f"{error} Here that is the number of members.") from None
    folder = None if output is None else Path(os.path.abspath(Path(output).expanduser()))
    targets = {} if folder is None else writing.targets(ensemble, root, folder)
    limits.require_apart(members, observations, root, folder)
    make = partial(
        Fields, variables=variables, periodic=periodic, scale=scale, mask=mask, grid=grid
    )
    with ensemble[0].opened() as first:
        geometry = make(first)
    outline = Outline.of(ensemble[0], geometry)
    limits.require_members(ensemble, geometry, variables)
    local, options = getattr(filter, "radius", None) is not None, {"columns": columns, **read}
    if local:
        limits.question_lone_cells(geometry)
    reading = (predicted, operators or {})
    observe = partial(Observing, observations, control, options, *reading, ensemble, local)
    records = cache(partial(observe, geometry, outline))
    if executor is None:
        records()  # With workers, they are read while those read the members.

    def read_into(place: Path) -> tuple[Whole | Tiled, list[Trace]]:
        large = len(ensemble) * geometry.dim > LARGE
        tiled = limits.tiles(filter) and (large or predicted is not None or executor is not None)
        if tiled and operators and not records().observations.sensors.gaussian:
            limits.require_no_workers(executor)
            tiled = False
        limits.require_room(ensemble, geometry, place, folder is not None, tiled)
        if not tiled:
            size = records().observations.sensors.size
            whole = Whole(geometry, filter, bounds, transforms, size)
            return whole, whole.read(ensemble, outline, records().observations)
        assert isinstance(filter, EnKF)
        cut = Tiled(geometry, filter, bounds, transforms, place, executor)
        return cut, cut.read(ensemble, outline, records)

    with _scratch(folder) as scratch, Memory.held(memory) as past:
        engine, traces = read_into(scratch)
        if any(trace.gaps for trace in traces):
            # Gaps are rare, so the members are read twice for them, and not always searched first.
            geometry, outline = around_gaps(ensemble[0], traces, geometry, make)
            records = cache(partial(observe, geometry, outline))
            engine, traces = read_into(scratch)
        observing = records()
        for k, name in enumerate(geometry.placed.names if mask is None else ()):
            question_land(name, np.stack([trace.samples[k] for trace in traces]))
        past.require_fit(geometry, filter, engine.transforms)
        given = observing.observations
        known, generator = past.recall(traces, observing.identity), stream(seed, 0, "filter")
        if known is None:
            limits.question_stations(observing, control)
            known = {"filter": engine.start(generator), "monitor": {}}
        elif known["seed"] == seed:
            generator.set_state(known["generator"])
        cycle = len(past.cycles)
        learned, info = engine.analyse(known["filter"], replace(given, time=cycle), generator)
        record = {k: v.numpy() if torch.is_tensor(v) else v for k, v in info.items()}
        monitor = Monitor(**copy.deepcopy(known["monitor"]))
        observing.watch(monitor, record, traces, cycle)
        after = {"filter": learned, "monitor": asdict(monitor), "seed": seed}
        kept = past.updated(after | {"generator": generator.get_state()})
        table = observing.feedback(record)
        analysed, result = [engine.member(row) for row in range(len(ensemble))], None
        if outline.idle:
            analysed = [partial(without_idle, outline, own) for own in analysed]
        if folder is None:
            result = writing.dataset(ensemble, geometry, analysed)
        else:
            _write(ensemble, analysed, outline, targets, table, scratch, executor)
            os.replace(scratch / "feedback.csv", folder / "feedback.csv")
        # The memory comes last, so that it never knows of a cycle whose files are not all there.
        past.save(kept)
    if folder is not None:
        writing.name_leftovers(targets, folder)
    _report(table, cycle, past.repeated)
    return Analysis([*targets.values()] if result is None else result, table, kept)


@contextmanager
def _scratch(output: Path | None) -> Iterator[Path]:
    """Yield a folder for unfinished files. In `output`, clear what a killed analysis left."""
    if output is None:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as name:
            yield Path(name)
        return
    make_writable(output, f"output={output}")
    home = output / ".partial"
    refusal = f"Another analysis is writing to {output}. Wait for it, or use another output."
    with holding(output / ".partial.lock", refusal):
        try:
            shutil.rmtree(home, ignore_errors=True)
            home.mkdir(exist_ok=True)
            # A killed analysis's workers may outlive it, and must not find their folder again.
            yield Path(tempfile.mkdtemp(prefix="cycle", dir=home))
        finally:
            shutil.rmtree(home, ignore_errors=True)


def _write(
    members: list[Member],
    analysed: list[writing.Analysed],
    outline: Outline,
    targets: dict[Path, Path],
    feedback: pd.DataFrame,
    scratch: Path,
    executor: Executor | None,
) -> None:
    """Write every file in `scratch`, and only then move the members into place."""
    pairs = [*zip(members, analysed, strict=True)]
    names = [*outline.sizes]
    local = is_local(executor)
    # Where no task runs twice, a file takes over the pages of its first member's spent vector.
    copies = [scratch / (vector_of(k) if local else f"member{k}") for k in range(len(targets))]
    calls = []
    for source, copied in zip(targets, copies, strict=True):
        rows = [(member, own) for member, own in pairs if member.source == source]
        # Another machine's cache of a file can be flushed only there.
        calls.append(partial(writing.rewrite, source, copied, names, rows, wait=not local))
    table: Any = partial(write_records, feedback, scratch / "feedback.csv")
    counts = run_all([table, *calls], executor)[1:]
    for name in names:
        if clipped := sum(own[name] for own in counts):
            warn(
                f"{clipped:,} analysed values of {name} are beyond the range that its files can "
                "hold, and were clipped. Store it with a wider range, or give it bounds."
            )
    for copied in copies:
        writing.flush(copied)
    for copied, target in zip(copies, targets.values(), strict=True):
        target.parent.mkdir(parents=True, exist_ok=True)
        os.replace(copied, target)


def _report(table: pd.DataFrame, cycle: int, repeated: bool) -> None:
    found = {name: int((table["status"] == name).sum()) for name in STATUSES}
    unasked = not table["status"].isin(STATUSES[:2]).all()
    line = f"Cycle {cycle}{', again' * repeated}. {in_words(found)}"
    logging.getLogger("scorefilter").log(logging.WARNING if unasked else logging.INFO, line)
