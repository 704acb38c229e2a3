"""Signals wait for the end of a step, so that the run can be saved before it stops."""

import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from types import FrameType
from typing import Any

# SLURM's warning is SIGUSR2 through submitit, and commonly SIGUSR1 in a batch script.
SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGUSR1, signal.SIGUSR2)

# When each signal that has not been acted on came.
_waiting: dict[int, float] = {}


class Interrupted(SystemExit):
    """A signal stopped the run. Launchers catch only `Exception`, so this ends the whole sweep."""

    def __init__(self, code: int) -> None:
        super().__init__(code)
        self.name = signal.Signals(code - 128).name


def waiting() -> bool:
    """Return whether a signal has come."""
    return bool(_waiting)


def _note(number: int, frame: FrameType | None) -> None:
    # A second Ctrl-C does not wait for the step. One that is merely delivered twice does.
    first = _waiting.setdefault(number, time.monotonic())
    if number == signal.SIGINT and time.monotonic() - first > 0.2:
        _stop(number, frame)


def _stop(number: int, frame: FrameType | None) -> None:
    raise Interrupted(128 + number)


def _forward(number: int, frame: FrameType | None) -> None:
    _note(number, frame)
    for worker in multiprocessing.active_children():
        with suppress(ProcessLookupError):
            worker.terminate()


def _install(handler: Callable[[int, FrameType | None], None]) -> dict[int, Any]:
    if threading.current_thread() is not threading.main_thread():
        return {}
    under_nohup = signal.getsignal(signal.SIGHUP) == signal.SIG_IGN
    wanted = [number for number in SIGNALS if not (under_nohup and number == signal.SIGHUP)]
    return {number: signal.signal(number, handler) for number in wanted}


@contextmanager
def _handled(handler: Callable[[int, FrameType | None], None]) -> Iterator[dict[int, Any]]:
    before = _install(handler)
    try:
        yield before
    finally:
        for number, previous in before.items():
            signal.signal(number, signal.SIG_DFL if previous is None else previous)


@contextmanager
def stopping() -> Iterator[None]:
    """Raise `Interrupted` as soon as a signal comes."""
    with _handled(_stop):
        yield


@contextmanager
def deferred() -> Iterator[Callable[[], None]]:
    """Hold signals back, and yield the function that acts on those that came.

    It raises `Interrupted`, unless the signal had a handler already: submitit's requeues the job
    on the warning signal, and sits out the SIGTERM that comes before it in a preemption.
    """

    def act() -> None:
        for number in list(_waiting):
            previous = before.get(number)
            # In a worker the signal stays noted, so that the jobs still queued do not start.
            if previous is not _note:
                del _waiting[number]
            if not callable(previous) or previous in (_note, signal.default_int_handler):
                raise Interrupted(128 + number)
            previous(number, None)

    with _handled(_note) as before:
        try:
            yield act
        finally:
            act()


@contextmanager
def forwarded() -> Iterator[None]:
    """Pass signals on to joblib's workers, and raise `Interrupted` once they have saved."""
    try:
        with _handled(_forward):
            yield
    finally:
        if _waiting:
            number = next(iter(_waiting))
            _waiting.clear()
            _stop(number, None)


def serve(parent: int) -> None:
    """Make this process a worker, which notes signals between jobs and ends with its parent."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        # An orphan would keep its folder locked against the command that resumes it.
        os._exit(1)

    if signal.getsignal(signal.SIGTERM) is not _note:
        _install(_note)
        threading.Thread(target=watch, daemon=True).start()
