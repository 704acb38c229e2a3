"""The setting `transforms`: which fields a filter sees as their logarithm, logit or rank."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from scorefilter.errors import InputError
from scorefilter.models.bounds import Bounds
from scorefilter.numerics.anamorphosis import (
    KINDS,
    Change,
    Log,
    Logit,
    Rank,
    require_domain,
    storable,
    strays,
)


class Part(NamedTuple):
    """One transformed field. Its `change` is None while it waits for members to rank."""

    name: str
    kind: str
    columns: slice
    change: Change | None


@dataclass(frozen=True)
class Transforms:
    """z = T(x) on some fields of the states (rows, dim), and z = x on the others.

    Attributes:
        bounds: Those of x.
    """

    parts: tuple[Part, ...]
    bounds: Bounds | None

    @classmethod
    def of(
        cls, given: Any, names: Sequence[str], slices: Sequence[slice], bounds: Bounds | None
    ) -> "Transforms | None":
        """Check the setting, given the fields and their variables. Return None if it is empty."""
        given = dict.fromkeys(names, given) if isinstance(given, str) else given
        if not isinstance(given, Mapping):
            raise InputError(
                f"transforms must be a dictionary such as {{{names[0]!r}: 'log'}}, not "
                f"{given!r:.60}."
            )
        fields, parts = dict(zip(names, slices, strict=True)), []
        for name, kind in ((str(name), kind) for name, kind in given.items() if kind is not None):
            if name not in fields:
                raise InputError(
                    f"transforms names {name!r:.40}, but the fields are {', '.join(names):.200}."
                )
            if not isinstance(kind, str) or kind not in KINDS:
                raise InputError(
                    f"The transform of {name} must be log, logit or rank, not {kind!r:.40}."
                )
            parts.append(Part(name, kind, fields[name], _change(name, kind, fields[name], bounds)))
        return cls(tuple(parts), bounds) if parts else None

    def __str__(self) -> str:
        return ", ".join(sorted(f"{part.kind} of {part.name}" for part in self.parts))

    @property
    def fixed(self) -> "Transforms | None":
        """Those that do not depend on the members."""
        return self._only([part for part in self.parts if part.kind != "rank"])

    @property
    def ranked(self) -> "Transforms | None":
        """The others."""
        return self._only([part for part in self.parts if part.kind == "rank"])

    def beyond(self, first: int) -> "Transforms | None":
        """Return those of the variables from `first` on, for states that have no others."""
        later = [(part, part.columns) for part in self.parts if part.columns.start >= first]
        parts = [p._replace(columns=slice(s.start - first, s.stop - first)) for p, s in later]
        return replace(self, bounds=None)._only(parts)

    def _only(self, parts: list[Part]) -> "Transforms | None":
        return replace(self, parts=tuple(parts)) if parts else None

    def fitted(self, x: Tensor) -> "Transforms":
        """Return them with the ranks of the members x."""

        def change(part: Part) -> Change:
            own = x[:, part.columns]
            return part.change or Rank.of(own, bool((own < 0).any()))

        return replace(self, parts=tuple(p._replace(change=change(p)) for p in self.parts))

    def forward(self, x: Tensor) -> Tensor:
        """Return z, after checking that x is in the domain once it is within its bounds."""
        x = x if self.bounds is None else self.bounds.confine(x)
        for name, _, columns, change in self.parts:
            assert change is not None
            require_domain(name, change, x[:, columns])
        return self.unchecked(x)

    def unchecked(self, x: Tensor) -> Tensor:
        """Return z, which is not finite where x is outside the domain."""
        z = x.clone()
        for _, _, columns, change in self.parts:
            assert change is not None
            z[:, columns] = change.forward(x[:, columns])
        return z

    def back(self, z: Tensor) -> Tensor:
        """Return x, which is differentiable in z."""
        x = z.clone()
        for _, _, columns, change in self.parts:
            assert change is not None
            x[:, columns] = change.back(z[:, columns])
        return x

    def strays(self, x: Tensor) -> str | None:
        """Return a warning if the members x suit a logarithm badly."""
        found = (strays(p.name, p.change, x[:, p.columns]) for p in self.parts if p.change)
        return next(filter(None, found), None)

    def storable(self, x: Tensor) -> Tensor:
        """Return x, such that rounding it to single precision cannot take it out of the domain."""
        x = x.clone()
        for _, _, columns, change in self.parts:
            x[:, columns] = x[:, columns] if change is None else storable(change, x[:, columns])
        return x

    def touches(self, variables: Tensor) -> bool:
        """Return whether any of these variables is transformed."""
        spans = (part.columns for part in self.parts)
        return any(((s.start <= variables) & (variables < s.stop)).any() for s in spans)

    def bounds_of_z(self) -> Bounds | None:
        """Return the bounds that are left once the fields are transformed."""
        if self.bounds is None:
            return None
        low, high = (edge.clone() for edge in self.bounds)
        for _, kind, columns, _ in self.parts:
            logarithm = kind == "log"
            low[columns] = low[columns].clamp(min=0).log() if logarithm else -math.inf
            high[columns] = high[columns].log() if logarithm else math.inf
        return None if (low.isinf() & high.isinf()).all() else Bounds(low, high)


def _change(name: str, kind: str, columns: slice, bounds: Bounds | None) -> Change | None:
    if kind == "rank":
        return None
    if kind == "log":
        if bounds is not None and (bounds.high[columns] <= 0).any():
            raise InputError(f"The bounds of {name} allow no positive value. Use rank, not log.")
        return Log()
    if bounds is None or not torch.stack(bounds)[:, columns].isfinite().all():
        raise InputError(
            f"The transform logit needs a lower and an upper bound on {name}. Give them, as in "
            f"bounds={{{name!r}: (0, 1)}}, or use log or rank."
        )
    return Logit(bounds.low[columns], bounds.high[columns])
