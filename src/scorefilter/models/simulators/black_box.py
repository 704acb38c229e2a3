"""NumPy functions and other simulators, run member by member if need be."""

import functools
from collections import Counter
from collections.abc import Callable, Collection, Generator, Sequence
from concurrent.futures import Executor
from contextlib import closing
from typing import Any

import numpy as np
import torch
from torch import Tensor

from scorefilter.errors import FilterError, InputError, WorkerError, warn
from scorefilter.models.simulators.executors import run_members
from scorefilter.models.simulators.failures import Failure, Failures
from scorefilter.numerics import checks
from scorefilter.numerics.portable import Portable
from scorefilter.numerics.signatures import arguments

# A lone state, such as a twin experiment's truth, has no others to replace it, and is run again.
LONE_ATTEMPTS = 4


def from_numpy(
    function: Callable[..., Any],
    batched: bool = True,
    executor: Executor | None = None,
    tolerate: float = 0,
) -> Callable[..., Tensor]:
    """Wrap a NumPy function, or any black box, for use in a `Model`. It has no gradient.

    Args:
        function: Takes the arguments that `Model` describes, as arrays. It may also take `member`,
            the member's number from 0.
        batched: If false, it is called on one state (dim,) at a time, not on (samples, dim). With
            `member`, an executor or `tolerate`, a batched function gets (1, dim) at a time.
        executor: Runs the members in parallel, one to a task. Noise is drawn beforehand, so results
            do not depend on the executor.
        tolerate: For dynamics, the share of members that may raise an error in a step. They are
            replaced by copies of others, named in a warning, and counted in `blown_up`.
    """
    if not callable(function):
        raise InputError(f"from_numpy takes a function, not {function!r:.60}.")
    return BlackBox(function, checks.flag("batched", batched), executor, tolerate)


class BlackBox(Portable):
    """What `from_numpy` returns."""

    # Whether a call can tell which member it runs.
    numbered = False
    tolerate = 0.0

    def __init__(
        self,
        function: Callable[..., Any],
        batched: bool,
        executor: Executor | None,
        tolerate: float,
    ) -> None:
        functools.update_wrapper(self, function, updated=())
        self.function, self.batched = function, batched
        self.numbered = any(argument.name == "member" for argument in arguments(function)[1:])
        self.run_on(executor, tolerate)

    def run_on(self, executor: Executor | None, tolerate: float) -> None:
        """Check and keep the settings of how members are run."""
        self.executor: Executor | None = checks.executor(executor)
        self.tolerate = checks.number("tolerate", tolerate, 0, 1)

    def __getstate__(self) -> dict[str, Any]:
        # An executor belongs to one process. A copy elsewhere runs its members in turn.
        return vars(self) | {"executor": None}

    @property
    def by_member(self) -> bool:
        """Whether each member has a call of its own."""
        return self.executor is not None or not self.batched or self.numbered or self.tolerate > 0

    @property
    def takes_trials(self) -> bool:
        """Whether it may be run on a few states just to see how it behaves. None may fail there."""
        return not self.tolerate

    def __call__(self, x: Tensor, **given: Any) -> Tensor:
        return self.run(x, given)

    def run(self, x: Tensor, given: dict[str, Any], own: Collection[str] = ()) -> Tensor:
        """Return the value at x (samples, dim). Arguments in `own` have a number a member."""
        states = x.numpy(force=True)
        extra = {k: v.numpy(force=True) if torch.is_tensor(v) else v for k, v in given.items()}
        if not self.by_member:
            return torch.from_numpy(_evaluate(self.function, states, extra)).to(x.device)
        attempts = LONE_ATTEMPTS if self.tolerate and len(x) == 1 else 1
        for attempt in range(attempts):
            try:
                result = self._gathered(states, extra, own, attempt)
                break
            except FilterError as error:
                if attempt == attempts - 1 or isinstance(error, WorkerError):
                    raise
                warn(f"A run with no others to replace it is tried again. {error}")
        return torch.from_numpy(result).to(x.device)

    def _gathered(
        self, states: np.ndarray, given: dict[str, Any], own: Collection[str], attempt: int
    ) -> np.ndarray:
        """Return every member's result, with NaN for those that failed."""
        everyone, failures, rows = range(len(states)), Failures(len(states), self.tolerate), {}
        # A member that failed in an earlier step of the same forecast is not yet replaced.
        members = [j for j in everyone if not self.tolerate or np.isfinite(states[j]).all()]
        with closing(self.outcomes(states, members or everyone, given, own, attempt)) as outcomes:
            for j, outcome in outcomes:
                if isinstance(outcome, Failure):
                    failures.add(j, outcome)
                else:
                    rows[j] = outcome
        # The output of a run that was cut short has another shape.
        usual = Counter(row.shape for row in rows.values()).most_common(1)[0][0]
        for j in [j for j, row in rows.items() if row.shape != usual]:
            cause = f"returned shape {rows.pop(j).shape}, and most others {usual}."
            failures.add(j, Failure(cause))
        failures.report()
        lost = np.full(usual, np.nan)
        found = [rows.get(j, lost) for j in everyone]
        return np.concatenate(found) if self.batched else np.stack(found)

    def outcomes(
        self,
        states: np.ndarray,
        members: Sequence[int],
        given: dict[str, Any],
        own: Collection[str],
        attempt: int,
    ) -> Generator[tuple[int, np.ndarray | Failure], None, None]:
        """Run these rows of `states`, and yield each one's number and its result or failure."""
        calls, evaluate = {}, _forgiving if self.tolerate else _evaluate
        for j in members:
            row = slice(j, j + 1) if self.batched else j
            its = {"member": j} if self.numbered else {}
            its |= given | {name: given[name][j].item() for name in own}
            its |= {"noise": given["noise"][row]} if "noise" in given else {}
            calls[j] = functools.partial(evaluate, self.function, states[row], its)
        return run_members(calls, len(states), self.executor)


def _evaluate(function: Callable[..., Any], x: np.ndarray, given: dict[str, Any]) -> np.ndarray:
    """Call the function once. This is what a worker runs."""
    # A simulator may write to its arguments, which other members share.
    given = {k: v.copy() if isinstance(v, np.ndarray) else v for k, v in given.items()}
    # Samples that blow up are found and reported by the filter.
    with np.errstate(over="ignore", invalid="ignore"):
        result = function(x if x.flags.writeable else x.copy(), **given)
    if result is None:
        raise InputError("A function wrapped in from_numpy returned None. Return an array.")
    return np.array(result, dtype=np.float64, ndmin=1)


def _forgiving(
    function: Callable[..., Any], x: np.ndarray, given: dict[str, Any]
) -> np.ndarray | Failure:
    try:
        return _evaluate(function, x, given)
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        # The command's own stop, on a second Ctrl-C, is a kind of SystemExit.
        if isinstance(error, SystemExit) and type(error) is not SystemExit:
            raise
        return Failure(f"raised {type(error).__name__}: {error!s:.200}")
