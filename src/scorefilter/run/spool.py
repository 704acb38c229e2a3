"""A smoother's links, kept on disk until the way back."""

import hashlib
import json
import math
import os
import shutil
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import torch

from scorefilter.errors import InputError
from scorefilter.smoothers.base import Link

FORMAT_VERSION = 1


def _encoded(links: list[Link]) -> bytes:
    """Return a line of JSON, then each tensor's bytes. Pickling costs more than a small step."""
    parts = []

    def entry(tensor: torch.Tensor) -> dict[str, Any]:
        array = tensor.numpy(force=True)
        parts.append(array.tobytes())
        # The layout in memory decides the order of sums, and so the last digits.
        stride = torch.empty_like(tensor).stride()
        return {"dtype": array.dtype.str, "shape": array.shape, "stride": stride}

    header = json.dumps({"format_version": FORMAT_VERSION, "links": links}, default=entry)
    return b"".join([header.encode(), b"\n", *parts])


def _decoded(body: bytes, device: torch.device) -> list[Link]:
    offset = body.index(b"\n") + 1
    links = json.loads(body[:offset])["links"]
    for link in links:
        for name, entry in link.items():
            if isinstance(entry, dict):
                array = np.frombuffer(body, entry["dtype"], math.prod(entry["shape"]), offset)
                values = torch.tensor(array.reshape(entry["shape"]), device=device)
                link[name] = values.new_empty_strided(entry["shape"], entry["stride"]).copy_(values)
                offset += array.nbytes
    return links


class Spool:
    """Numbered blocks of links, a file each, which are read only if their checksum holds.

    Attributes:
        digests: The SHA-256 of each block of the current repeat that has not been used up.
    """

    def __init__(self, folder: Path | None) -> None:
        """Without a folder, a temporary one is made when it is first needed."""
        self.folder, self.digests = folder, list[str]()
        self._temporary: tempfile.TemporaryDirectory[str] | None = None

    def _path(self, repeat: int, block: int) -> Path:
        if self.folder is None and self._temporary is None:
            self._temporary = tempfile.TemporaryDirectory(prefix="scorefilter-")
        folder = Path(self._temporary.name) if self._temporary else self.folder
        assert folder is not None
        return folder / f"repeat{repeat}" / f"{block}.links"

    def push(self, repeat: int, links: list[Link]) -> None:
        """Write the next block."""
        body, path = _encoded(links), self._path(repeat, len(self.digests))
        path.parent.mkdir(parents=True, exist_ok=True)
        with open(path, "wb") as file:
            file.write(body)
            if self.folder is not None:
                # The next checkpoint will count on it.
                file.flush()
                os.fsync(file.fileno())
        self.digests.append(hashlib.sha256(body).hexdigest())

    def pop(self, repeat: int, device: torch.device) -> list[Link]:
        """Return the last block. Its file stays, for a run that goes back to a checkpoint."""
        path = self._path(repeat, len(self.digests) - 1)
        body = path.read_bytes() if path.exists() else b""
        if hashlib.sha256(body).hexdigest() != self.digests[-1]:
            raise InputError(f"{path} is missing or damaged. Run again in a new directory.")
        self.digests.pop()
        return _decoded(body, device)

    def discard(self, before: int) -> None:
        """Delete the files of the repeats before this one."""
        for path in self.folder.glob("repeat*") if self.folder else ():
            if int(path.name.removeprefix("repeat")) < before:
                shutil.rmtree(path, ignore_errors=True)

    def close(self) -> None:
        """Delete the temporary folder, if there is one."""
        if self._temporary is not None:
            self._temporary.cleanup()
            self._temporary = None
