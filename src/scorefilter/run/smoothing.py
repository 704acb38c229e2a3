"""Smoothing within a run: with a lag as the filter goes, and backwards when a repeat ends."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from lightning_utilities import apply_to_collection
from torch import Tensor

from scorefilter.filters.base import State
from scorefilter.run.recording import Recorder
from scorefilter.run.spool import Spool
from scorefilter.run.tracker import Tracker

# Links go to the disk in blocks of this many bytes, and of at most this many steps.
BLOCK_BYTES, BLOCK_STEPS = 2**24, 512


class Smoothing:
    """Fills in the smoothed rows of the results. It can stop after any row, and go on exactly.

    Attributes:
        later: On the way back, the last density that was recorded; otherwise None.
        pending: The number of this repeat's rows that are filtered and not yet smoothed.
    """

    def __init__(self, lag: float, recorder: Recorder, folder: Path | None) -> None:
        self.steps, self.recorder = len(recorder.problem.times), recorder
        # A lag that spans the record is the same as none, and can go through the disk.
        self.lag = math.inf if lag >= self.steps - 1 else lag
        self.spool = Spool(folder and folder / "links")
        self.later: State | None = None
        self.pending = 0

    @property
    def turning(self) -> bool:
        """Whether the filter has finished a repeat, and the way back is still to be finished."""
        return self.pending > 0 and self.recorder.count % self.steps == 0

    @property
    def _repeat(self) -> int:
        return (self.recorder.count - 1) // self.steps

    def follow(self, tracker: Tracker) -> None:
        """Take in the step that was just recorded."""
        chain = tracker.chain
        assert chain is not None
        self.pending += 1
        if (state := chain.due(self.lag)) is not None:
            self._record(tracker, state, self.recorder.count - self.pending)
        elif self.lag == math.inf:
            settled = len(chain.links) - chain.smoother.unsettled(tracker.state)
            if settled >= min(BLOCK_STEPS, BLOCK_BYTES / 8 / chain.smoother.link_values()):
                self.spool.push(self._repeat, chain.links[:settled])
                del chain.links[:settled]

    def go_back(self, tracker: Tracker) -> Iterator[None]:
        """Smooth the rest of the repeat from its last row backwards, and yield after each."""
        chain = tracker.chain
        assert chain is not None and chain.head is not None
        left = self.steps if self.lag == math.inf else int(self.lag)
        while self.pending:
            if self.later is None:
                self.later = chain.head
            else:
                if not chain.links:
                    chain.links = self.spool.pop(self._repeat, chain.generator.device)
                self.later = chain.smoother.back(chain.links.pop(), self.later)
            self._record(tracker, self.later, self.recorder.count - left + self.pending - 1)
            if not self.pending:
                self.later = None
                self.spool.close()
            yield

    def _record(self, tracker: Tracker, state: State, row: int) -> None:
        assert tracker.chain is not None
        truth = self.recorder.get("truth", row)
        sensors = self.recorder.problem.source.sensors(tracker.model.sensors, row % self.steps)
        self.recorder.put(row, tracker.chain.describe(state, tracker.state, sensors, truth))
        self.pending -= 1

    def snapshot(self) -> dict[str, Any]:
        """Return all that is needed to go on, beside the tracker's snapshot and the files."""
        later = self.later and dict(vars(self.later))
        return {"later": later, "pending": self.pending, "digests": [*self.spool.digests]}

    def restore(self, snapshot: dict[str, Any], device: torch.device) -> None:
        """Go back to a snapshot."""
        later = apply_to_collection(snapshot["later"], Tensor, Tensor.to, device)
        self.later = later and State(**later)
        self.pending, self.spool.digests = snapshot["pending"], [*snapshot["digests"]]
