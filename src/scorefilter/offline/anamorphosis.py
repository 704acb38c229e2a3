"""The setting `transforms`, for members that are stored in tiles."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from scorefilter.errors import warn
from scorefilter.models.transforms import Transforms
from scorefilter.numerics.anamorphosis import Change, Log, Logit, Rank, require_domain, strays
from scorefilter.offline.tiles import Tiles, stored, vector_of


@dataclass(frozen=True)
class Reshaping:
    """One field's transform.

    Attributes:
        signed: Whether any member has a negative value of it.
    """

    kind: str
    signed: bool = True

    def change(self, folder: Path, span: slice, x: Tensor) -> Change:
        """Return it for the members x (members, values), which are this span of their vectors."""
        if self.kind == "logit":
            return Logit(*(x.new_tensor(stored(folder, edge)[span]) for edge in ("low", "high")))
        # Masked cells are NaN in every member, and stay so.
        return Log() if self.kind == "log" else Rank.of(x, self.signed)


def reshapings(
    transforms: Transforms | None, names: tuple[str, ...], folder: Path, tiles: Tiles, members: int
) -> dict[int, Reshaping]:
    """Return the transforms by the fields' numbers, once every stored member is in their domain."""
    found = {}
    for name, kind, _, _ in transforms.parts if transforms else ():
        if name not in names:
            continue
        field, signed, message = names.index(name), False, None
        for span in (slice(*starts[field : field + 2]) for starts in tiles.starts):
            rows = [stored(folder, vector_of(row))[span] for row in range(members)]
            x = torch.from_numpy(np.stack(rows))
            signed |= bool((x < 0).any())
            if kind != "rank":
                require_domain(name, change := Reshaping(kind).change(folder, span, x), x)
                message = message or strays(name, change, x)
        if message is not None:
            warn(f"{message}.")
        found[field] = Reshaping(kind, signed)
    return found
