"""Running calls in turn or on an executor, and naming what failed."""

import os
import time
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from concurrent.futures import (
    CancelledError,
    Executor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
    wait,
)
from contextlib import closing
from functools import partial
from typing import Any, TypeVar

import torch

from scorefilter.errors import FilterError, InputError, WorkerError
from scorefilter.models.simulators import queue, workers
from scorefilter.models.simulators.failures import Failure
from scorefilter.models.simulators.program import GRACE
from scorefilter.models.simulators.tasks import Task

T = TypeVar("T")
Stop = Callable[[], None] | None


def run_members(
    calls: Mapping[int, Callable[[], T]],
    total: int,
    executor: Executor | None,
    stop: Stop = None,
    meanwhile: Callable[[], object] = bool,
) -> Generator[tuple[int, T | Failure], None, None]:
    """Yield each member's number and result. Closing the generator gives up the other calls.

    Args:
        calls: By the members' numbers, which are below `total`.
        stop: For calls that run outside programs, the function that ends those. Their results come
            as they finish, so that a member that hangs hides no failure and delays no signal.
        meanwhile: Work for this process, once a pool has the calls. Without a pool it comes first.

    Raises:
        InputError: If the calls cannot be sent to the workers.
        FilterError: If a member raises on the executor. Without one, its own error is raised.
        WorkerError: If the executor itself fails.
    """
    if executor is None or hasattr(executor, "map_array"):
        meanwhile()
    if executor is None:
        return _in_turn(calls, total)
    tasks = {member: call if stop else Task(call) for member, call in calls.items()}
    if hasattr(executor, "map_array"):
        return _as_jobs(tasks, executor, stop)
    return _in_parallel(tasks, total, executor, stop, meanwhile)


def run_all(
    calls: Sequence[Callable[[], T]],
    executor: Executor | None,
    meanwhile: Callable[[], object] = bool,
) -> list[T]:
    """Return the results of our own calls, or raise the very error of the first that fails."""
    if executor is None:
        meanwhile()
        return [call() for call in calls]
    tasks = {k: partial(_attended, call, os.getpid()) for k, call in enumerate(calls)}
    found: dict[int, Any] = {}
    # Nothing can stop these calls. Saying so gives those that have begun some time to end.
    with closing(run_members(tasks, len(tasks), executor, lambda: None, meanwhile)) as outcomes:
        for k, outcome in outcomes:
            if isinstance(outcome, Failure):
                raise WorkerError(f"A task {outcome.cause}")
            if isinstance(outcome, Exception):
                raise outcome
            found[k] = outcome
    return [found[k] for k in tasks]


def is_local(executor: Executor | None) -> bool:
    """Return whether calls are sure to run on this machine, and no more than once each."""
    return executor is None or type(executor) in (ProcessPoolExecutor, ThreadPoolExecutor)


def _attended(call: Callable[[], T], sender: int) -> T | Exception:
    if os.getpid() != sender:
        workers.attend(sender, False)
        # A fork would wait for ever on its parent's threads.
        torch.set_num_threads(1)
    try:
        return call()
    except Exception as error:
        # As a result it keeps its class, which submitit would replace by its own.
        return error


def _in_turn(calls: Mapping[int, Any], total: int) -> Generator[tuple[int, Any], None, None]:
    for member, call in calls.items():
        try:
            result = call()
        except Exception as error:
            error.add_note(f"This was member {member} of {total}, counting from 0.")
            raise
        yield member, result


def _in_parallel(
    tasks: Mapping[int, Any],
    total: int,
    executor: Executor,
    stop: Stop,
    meanwhile: Callable[[], object],
) -> Generator[tuple[int, Any], None, None]:
    futures: dict[int, Future[Any]] = {}
    try:
        try:
            futures.update((member, executor.submit(task)) for member, task in tasks.items())
        except Exception as error:
            raise _blame(error, tasks) from error
        meanwhile()
        for member in _as_done(futures) if stop else futures:
            # `result` would let a member that calls sys.exit end the whole program in silence.
            try:
                failure = futures[member].exception()
            except CancelledError as error:
                raise _blame(error, tasks) from error
            if isinstance(failure, InputError | KeyboardInterrupt):
                raise failure
            if failure is not None:
                raise _blame(failure, tasks, f"Member {member} of {total}") from failure
            yield member, futures[member].result()
    except BaseException as error:
        # A broken pool fails its own tasks, and cancelling one meanwhile can stop it doing so.
        if not isinstance(error, WorkerError):
            workers.abandon(future for future in futures.values() if not future.done())
        if stop:
            stop()
            wait([future for future in futures.values() if not future.done()], 2 * GRACE)
        raise


def _as_done(futures: Mapping[int, Future[Any]]) -> Iterator[int]:
    left = set(futures)
    while left:
        done = {member for member in left if futures[member].done()}
        _heed_signals()
        yield from sorted(done)
        left -= done
        time.sleep(0.01 if left else 0)


def _heed_signals() -> None:
    # A step of outside programs may take hours, which is too long to wait for.
    if workers.interrupted():
        raise WorkerError("A signal stopped the members' programs.")


def _as_jobs(
    tasks: Mapping[int, Any], executor: Any, stop: Stop
) -> Generator[tuple[int, Any], None, None]:
    """Run the tasks on an executor of submitit. A job that dies is one member's failure."""
    members: dict[Any, int] = {}
    try:
        slurm = getattr(executor, "cluster", executor.name()) == "slurm"
        left, size = list(tasks), queue.largest_array() if slurm else len(tasks)
        while left:
            some, left = left[:size], left[size:]
            try:
                jobs = executor.map_array(queue.once, [tasks[member] for member in some])
            except Exception as error:
                raise _blame(error, tasks) from error
            members.update(zip(jobs, some, strict=True))
        firsts = {job.task(0): job for job in members}
        for ended in queue.watch(list(firsts)):
            if stop:
                _heed_signals()
            for first in ended:
                yield members.pop(firsts[first]), _result_of(first)
    finally:
        if stop:
            stop()
        for job in members:
            queue.cancel(job)


def _result_of(job: Any) -> Any:
    if not queue.finished(job):
        cause = queue.state(job) or "cancelled, killed or out of memory"
    elif (error := job.exception()) is None:
        return job.result()
    else:
        # The last line of the traceback that submitit quotes between two rules.
        cause = str(error).rsplit("-" * 22, 1)[0].strip().splitlines()[-1]
    return Failure(f"lost its job {job.job_id} ({cause:.200}). See {job.paths.stderr}.")


def _blame(error: BaseException, tasks: Mapping[int, Any], member: str | None = None) -> Exception:
    """Return the error to raise for one that a member's task, or else the executor, gave."""
    if fault := next(filter(None, (getattr(task, "fault", None) for task in tasks.values())), None):
        return InputError(
            f"The function of from_numpy cannot be sent to the workers ({fault!s:.120}). "
            "Open files, locks and connections inside the function, or use a ThreadPoolExecutor."
        )
    cause = f"{type(error).__name__}: {error!s:.200}"
    # A pool fails every unfinished task when one worker dies, so the first of them is not to blame.
    if workers.died(error):
        return WorkerError(
            f"A worker process died ({type(error).__name__}), as when a simulator crashes or "
            "memory runs out. Use fewer workers, or run without the executor to see the crash."
        )
    if member is None:
        return WorkerError(f"The executor runs no more tasks ({cause}). Keep it open for the run.")
    return FilterError(f"{member}, counting from 0, raised {cause}")
