"""Ending quietly when the reader of a command's output has gone, as `head` does."""

import os
import select
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def quiet_on_closed_pipe() -> Iterator[None]:
    """Exit as SIGPIPE would, without a word. Also a decorator for a command's `main`."""
    try:
        try:
            yield
        finally:
            # Left to the interpreter's exit, a failing flush would print an error.
            if sys.stdout is not None:
                sys.stdout.flush()
    except BrokenPipeError:
        if not (closed := closed_outputs()):
            raise
        for descriptor in closed:
            os.dup2(os.open(os.devnull, os.O_WRONLY), descriptor)
        raise SystemExit(128 + signal.SIGPIPE) from None


def closed_outputs() -> list[int]:
    """Return which of standard output and error lead to a pipe that nobody reads."""
    poll = select.poll()
    for descriptor in (1, 2):
        poll.register(descriptor, select.POLLOUT)
    return [found for found, events in poll.poll(0) if events & (select.POLLERR | select.POLLHUP)]
