"""What an analysis without a model cannot do, said before it starts."""

import os
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from scorefilter.errors import InputError, warn
from scorefilter.filters.base import Filter
from scorefilter.filters.ensemble.enkf import EnKF
from scorefilter.filters.ensemble.iterative import IterativeEnKF
from scorefilter.filters.kalman import KalmanFilter
from scorefilter.filters.particle.auxiliary import AuxiliaryParticleFilter
from scorefilter.geometry.cf import MEMBER
from scorefilter.geometry.fields import Fields
from scorefilter.netcdf.datasets import opened
from scorefilter.numerics import checks
from scorefilter.numerics.memory import total_memory
from scorefilter.numerics.names import fold
from scorefilter.observations.quality import Control
from scorefilter.offline.members import Member
from scorefilter.offline.observing import Observing

NEED_THE_MODEL = {
    IterativeEnKF: "runs the model again, for a second forecast from each trial analysis",
    AuxiliaryParticleFilter: "runs the model again, for a second forecast without noise",
    KalmanFilter: "has no members, and forecasts its covariance with a linear model",
}


def tiles(filter: Filter) -> bool:
    """Return whether the filter needs of the members only their values at the records."""
    return isinstance(filter, EnKF) and type(filter).analyse is EnKF.analyse and not filter.guard


def require_offline(filter: Any, predicted: Any, operators: Any, executor: Any) -> None:
    """Raise `InputError` unless the filter can do as asked without a model."""
    if not isinstance(filter, Filter):
        raise InputError(
            f"filter must be a filter such as scorefilter.LETKF(), not {filter!r:.60}."
        )
    name = type(filter).__name__ + " with the guard" * (filter.guard and isinstance(filter, EnKF))
    for kind, reason in NEED_THE_MODEL.items():
        if isinstance(filter, kind):
            raise InputError(
                f"{name} {reason}, and analyse has no model. Use letkf, hybrid or conditional, or "
                "let assimilate run the model through from_command."
            )
    checks.executor(executor)
    if not isinstance(operators or {}, Mapping):
        raise InputError(f"operators must be a dictionary of functions, not {operators!r:.60}.")
    if predicted is not None and operators:
        raise InputError("predicted gives every record's value already. Leave operators out.")
    if predicted is not None and not tiles(filter):
        raise InputError(
            f"{name} cannot use predicted, which says nothing of states other than the members. "
            "Use letkf or enkf, give operators, or write the observed quantity into the members "
            "as a field."
        )
    if executor is not None and not tiles(filter):
        raise InputError(
            f"{name} analyses the state in one piece, so it has no tiles for workers. Leave them "
            "out, or use letkf or enkf."
        )


def require_no_workers(executor: Any) -> None:
    """Raise `InputError` if there are workers for records whose operator returns a law."""
    if executor is not None:
        raise InputError(
            "An operator that returns a law is analysed in one piece, with no tiles for workers. "
            "Leave them out, or return the law's mean and give the records an error."
        )


def require_apart(members: Any, observations: Any, root: Path | None, output: Path | None) -> None:
    """Raise `InputError` if what is written would be read by the same call again."""
    if output is None or root is None:
        return
    if (
        isinstance(members, str | os.PathLike)
        and "**" in str(members)
        and output.is_relative_to(root)
    ):
        raise InputError(f"members={members} would match the files in output. Put that elsewhere.")
    named = isinstance(observations, str | os.PathLike)
    if named and Path(observations).resolve() == (output / "feedback.csv").resolve():
        raise InputError(f"The feedback would replace {observations}. Choose another output.")


def require_members(members: list[Member], geometry: Fields, named: Any) -> None:
    """Raise `InputError` unless the fields can differ from member to member."""
    with opened(members[-1].source) as data:
        if members[-1].row == 0 and data.sizes.get(MEMBER, 1) > 1:
            raise InputError(
                f"{members[-1].name} holds {data.sizes[MEMBER]} members. Give one such file, or a "
                "file for each member."
            )
        shared = [n for n in geometry.names if members[-1].row and MEMBER not in data[n].dims]
    if shared and (named is not None or len(shared) == geometry.fields):
        raise InputError(f"{shared[0]} has no dimension member. Leave it out of variables.")


def require_room(
    members: list[Member], geometry: Fields, scratch: Path, written: bool, tiled: bool
) -> None:
    """Raise `InputError` unless the disk has room, and memory for a result that is not written."""
    files = {member.source for member in members if isinstance(member.source, Path)}
    with members[0].opened() as data:
        single = all(data[name].dtype.str[1:] == "f4" for name in geometry.names)
    size = len(members) * sum(field.wet.size for field in geometry.parts) * (4 if single else 8)
    if not written and size > total_memory() / 2:
        raise InputError(
            f"The analysed members take {size / 1e9:,.1f} GB, which is over half of this machine's "
            "memory. Give them as files, and a folder as output."
        )
    # A member's staged forecast is deleted before its file is written.
    copies = written * sum(file.stat().st_size for file in files)
    need, free = tiled * size + max(tiled * size, copies), shutil.disk_usage(scratch).free
    if need > free:
        raise InputError(
            f"This analysis needs about {need / 1e9:,.1f} GB of disk, and {free / 1e9:,.1f} GB is "
            f"free. Set {'output' if written else 'TMPDIR'} to a larger disk."
        )


def question_lone_cells(geometry: Fields) -> None:
    """Warn of a lone cell that lacks the others' axes, and may be meant as a parameter."""
    for field in geometry.placed.parts:
        if field.wet.size == 1 < geometry.placed.dim and len(field.axes) < geometry.axes:
            warn(
                f"{field.name} is a single cell, which is placed nearest to 0 along the axes that "
                "it lacks, and only observations near there correct it. To make it a parameter, "
                f"drop its dimension {field.template.dims[0]}, and name it in variables."
            )


def question_stations(observing: Observing, control: Control) -> None:
    """Warn of a station to withhold that has no record, as its name may be misspelt."""
    known = {*map(fold, observing.records.frame.get("station", pd.Series()).unique())}
    names = control.withhold if isinstance(control.withhold, tuple) else ()
    if unknown := [name for name in names if fold(name) not in known]:
        warn(f"withhold names {unknown[0]!r:.40}, which is no station of these records.")
