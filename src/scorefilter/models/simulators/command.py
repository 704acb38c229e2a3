"""A program that reads and writes netCDF restart files, as a model's transition."""

import hashlib
import inspect
import os
import re
import shutil
import uuid
from collections.abc import Callable, Collection, Generator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import closing, nullcontext
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from scorefilter.errors import InputError
from scorefilter.geometry.fields import Fields
from scorefilter.models.simulators.black_box import BlackBox
from scorefilter.models.simulators.executors import run_members
from scorefilter.models.simulators.failures import Failure
from scorefilter.models.simulators.folders import fill, read_output
from scorefilter.models.simulators.program import Program, end_of_log, leased
from scorefilter.numerics import checks

PLACEHOLDER = re.compile(r"\{(member|start|end|seed)\}")


def from_command(
    command: Sequence[str | os.PathLike[str] | float],
    fields: Fields,
    folder: str | os.PathLike[str],
    executor: Executor | None = None,
    timeout: float | None = None,
    template: str | os.PathLike[str] | None = None,
    tolerate: float = 0,
) -> Callable[..., Tensor]:
    """Return a `Model`'s transition that runs a program once for each member.

    The program starts in a new folder that holds the member as `input.nc`, and must leave its
    forecast there as `output.nc`. What it prints goes to `log.txt`. It is never run as a trial.

    Args:
        command: The program and its arguments, which no shell reads. In them, `{member}` becomes
            the member's number from 0, `{start}` and `{end}` the step's times, and `{seed}` a
            number from 1 to 2³¹ − 1 that is new for each run and follows from the filter's seed.
        fields: The variables of both files, and the model's geometry.
        folder: Holds the members' folders. The last step's are kept, and those of failed runs.
        executor: Runs the members in parallel: a `concurrent.futures.Executor`, or one of
            submitit's. Its workers must see `folder`.
        timeout: Seconds after which a run is killed, and has failed.
        template: A folder whose contents are copied into each member's, such as a namelist.
        tolerate: The share of members that may fail in a step. They are replaced by copies of
            others, named in a warning, and counted in `blown_up`.
    """
    if not isinstance(fields, Fields):
        raise InputError(f"fields must be a scorefilter.Fields(...), not {fields!r:.60}.")
    if timeout is not None:
        timeout = checks.number("timeout", timeout, 0, strict=True)
    root, source = _path("folder", folder), None
    nearest = next(path for path in (root, *root.parents) if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(f"folder={folder} cannot be written to. Name another directory.")
    if template is not None:
        if not (source := _path("template", template)).is_dir():
            raise InputError(f"template={template} is not a folder. Put the files to copy in one.")
        if root.is_relative_to(source):
            raise InputError(f"folder={folder} would be copied with the template. Put it outside.")
    return Command(_arguments(command, source), fields, root, source, timeout, executor, tolerate)


def _path(name: str, value: Any) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"{name} must be the path of a directory, not {value!r:.60}.")
    return Path(value).expanduser().resolve()


def _arguments(command: Any, template: Path | None) -> list[str]:
    """Return the command as text, with a program that can be found from a member's folder."""
    parts = command if isinstance(command, Sequence) and not isinstance(command, str) else ()
    if not parts:
        raise InputError(
            "command must be a list of the program and its arguments, such as "
            f"['./model', '{{start}}', '{{end}}'], not {command!r:.60}. No shell splits it."
        )
    for part in parts:
        if isinstance(part, bool) or not isinstance(part, str | os.PathLike | Real):
            raise InputError(
                f"command holds {part!r:.40}, which is not text. Quote it, as YAML needs for "
                "'{member}' and the like."
            )
    program, *rest = (str(p) if isinstance(p, Real) else os.fspath(p) for p in parts)
    program = os.path.expanduser(program)
    copied = template is not None and os.sep in program and ".." not in Path(program).parts
    if PLACEHOLDER.search(program) or (copied and shutil.which(f"{template}/{program}")):
        return [program, *rest]
    if (found := shutil.which(program)) is None:
        raise InputError(
            f"The program {program!r} does not exist, or is not executable. Give its path first "
            "in the list, such as ./model, and each argument as an entry of its own."
        )
    return [str(Path(found).absolute()), *rest]


class Command(BlackBox):
    """What `from_command` returns."""

    numbered = True

    def __init__(
        self,
        arguments: list[str],
        fields: Fields,
        folder: Path,
        template: Path | None,
        timeout: float | None,
        executor: Executor | None,
        tolerate: float,
    ) -> None:
        self.arguments, self.fields, self.timeout = arguments, fields, timeout
        self.folder, self.template = folder, template
        self._spent: list[Path] = []
        self.batched = False
        self.run_on(executor, tolerate)
        # The model supplies what this names. Seeds are made from noise, so that they repeat.
        names = ["x", "t", "dt"] + ["noise"] * any("{seed}" in part for part in arguments)
        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        self.__signature__ = inspect.Signature([inspect.Parameter(name, kind) for name in names])

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_spent": []}

    @property
    def takes_trials(self) -> bool:
        return False

    def check(self, geometry: Any, dim: int, role: str) -> None:
        """Raise `InputError` unless a model's state is that of the files."""
        if role != "transition":
            raise InputError("from_command makes a whole step. Give it as transition.")
        own = self.fields
        if dim != own.dim or (
            isinstance(geometry, Fields)
            and geometry is not own
            and not (
                geometry.names == own.names
                and np.array_equal(geometry.coordinates, own.coordinates, equal_nan=True)
            )
        ):
            raise InputError(
                f"from_command has {own}, but the model's geometry is {geometry}. Give both the "
                "same Fields."
            )

    def outcomes(
        self,
        states: np.ndarray,
        members: Sequence[int],
        given: dict[str, Any],
        own: Collection[str],
        attempt: int,
    ) -> Generator[tuple[int, np.ndarray | Failure], None, None]:
        self._tidy()
        # The name is new, so that no job of a sweep, and no run that was killed, shares the folder.
        step = self.folder / f"t{given['t']:.15g}_{uuid.uuid4().hex[:8]}"
        step.mkdir(parents=True)
        programs = {}
        for j in members:
            home = step / f"member_{j:03}"
            fill(home, self.template, self.fields.unpack(states[j]))
            programs[j] = Program(self._filled(j, given, attempt), home, self.timeout)
        with (
            nullcontext(self.executor) if self.executor else ThreadPoolExecutor(1) as executor,
            leased(step) as stop,
            closing(run_members(programs, len(states), executor, stop)) as results,
        ):
            failed = set()
            for j, failure in results:
                found = failure or read_output(programs[j].folder, self.fields)
                if isinstance(found, Failure):
                    failed.add(j)
                    found = Failure(f"{found.cause} {end_of_log(programs[j].folder)}")
                yield j, found
        self._spent += (
            [programs[j].folder for j in members if j not in failed] if failed else [step]
        )

    def _filled(self, member: int, given: dict[str, Any], attempt: int) -> tuple[str, ...]:
        start, noise = given["t"], given["noise"][member].tolist() if "noise" in given else None
        digest = hashlib.sha256(repr((noise, member, float(start), attempt)).encode()).digest()
        seed = 1 + int.from_bytes(digest) % (2**31 - 1)
        values = {"member": member, "start": start, "end": start + given["dt"], "seed": seed}
        # A whole number has no decimal point, so a program may read it as an integer.
        return tuple(PLACEHOLDER.sub(lambda m: f"{values[m[1]]:.15g}", a) for a in self.arguments)

    def _tidy(self) -> None:
        while self._spent:
            shutil.rmtree(self._spent.pop(), ignore_errors=True)
