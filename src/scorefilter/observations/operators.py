"""What records read: a field, or a user's function of the fields at their positions."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, Normal

from scorefilter.errors import InputError
from scorefilter.geometry.base import Geometry
from scorefilter.numerics.probing import on_its_device, probing
from scorefilter.numerics.signatures import arguments
from scorefilter.observations.joined import Joined
from scorefilter.observations.law import Law, unvalidated
from scorefilter.observations.stations import Footprints

SUPPLIED = ("t", "error")


@dataclass(frozen=True)
class Kind:
    """One kind of record.

    Attributes:
        function: Of the `fields`, each (samples, records); None to read the only one as it is.
        fields: The fields that it takes, by the names of its arguments.
        wants: Its other arguments: `t`, the records' `error` (records,), or the model's parameters.
    """

    name: str
    function: Callable[..., Any] | None
    fields: Mapping[str, int]
    wants: tuple[str, ...] = ()

    @classmethod
    def of(
        cls, name: str, function: Any, geometry: Geometry, parameters: Mapping[str, Any]
    ) -> "Kind":
        """Check one of the model's `operators`."""
        if not callable(function):
            raise InputError(f"The operator {name} must be a function, not {function!r:.60}.")
        if name in geometry.names:
            raise InputError(f"{name} names both a field and an operator. Rename the operator.")
        named = [a for a in arguments(function) if a.kind not in (a.VAR_POSITIONAL, a.VAR_KEYWORD)]
        offered = {*SUPPLIED, *parameters} - set(geometry.names)
        needed = [
            a.name
            for a in named
            if a.name in geometry.names or (a.name not in offered and a.default is a.empty)
        ]
        # The fields of a Grid or of Points have only numbers, and are taken in order.
        known = needed[: geometry.fields] if geometry.names[0] == "0" else geometry.names
        if not needed or set(needed) - set(known) or named[0].name != needed[0]:
            raise InputError(
                f"The operator {name} takes ({', '.join(a.name for a in named)}). Name its "
                f"arguments after the fields that it needs ({', '.join(geometry.names)}), and then "
                f"any of {', '.join((*SUPPLIED, *parameters))}."
            )
        fields = {argument: known.index(argument) for argument in needed}
        return cls(name, function, fields, tuple(a.name for a in named if a.name in offered))

    def __call__(self, values: list[Tensor], context: Mapping[str, Any]) -> Tensor | Distribution:
        """Return the readings (samples, records), or their law."""
        if self.function is None:
            return values[0]
        others = dict(zip(list(self.fields)[1:], values[1:], strict=True))
        with unvalidated():
            found = self.function(
                values[0], **others, **{name: context[name] for name in self.wants}
            )
        if isinstance(found, Distribution):
            return found
        if getattr(found, "shape", None) != values[0].shape:
            raise InputError(
                f"The operator {self.name} must return one value for each that it is given, or "
                f"their law: shape {tuple(values[0].shape)}, not "
                f"{getattr(found, 'shape', found)!s:.60}."
            )
        return torch.as_tensor(found).to(values[0])


def _tried(kind: Kind, context: dict[str, Any], x: Tensor) -> Tensor | Distribution:
    """Return what two records read, where the kind's fields have the values x (samples, fields)."""
    return kind(
        [column[:, None].repeat(1, 2) for column in x.T], context | {"error": x.new_ones(2)}
    )


class Instruments:
    """Every kind of record that a model can read: its fields, and then its operators.

    Attributes:
        lawful: (kinds,) which of them give a law, and so need no error.
        errors: (kinds,) the standard deviation of a record that states none, or NaN.
    """

    def __init__(
        self,
        geometry: Geometry,
        operators: Mapping[str, Any],
        parameters: Mapping[str, Any],
        probe: Callable[[], Tensor],
        time: float,
    ) -> None:
        self.geometry = geometry
        self.kinds = [Kind(name, None, {name: k}) for k, name in enumerate(geometry.names)]
        self.kinds += [Kind.of(str(name), f, geometry, parameters) for name, f in operators.items()]
        self.names = tuple(kind.name for kind in self.kinds)
        self.wants = {name for kind in self.kinds for name in kind.wants}
        self.lawful, self.errors = np.zeros(len(self.kinds), bool), np.full(len(self.kinds), np.nan)
        for k, kind in list(enumerate(self.kinds))[geometry.fields :]:
            x = probe()[:, [geometry.slices[field].start for field in kind.fields.values()]]
            with probing(f"The operator {kind.name}", x, time, "Write it with torch operations"):
                found = on_its_device(partial(_tried, kind, {**parameters, "t": time}), x)
            self.lawful[k] = isinstance(found, Distribution)

    def completed(self, positions: np.ndarray, kinds: np.ndarray) -> np.ndarray:
        """Return the records' positions, without regard to coordinates that their fields lack."""
        geometry, found = self.geometry, np.empty_like(positions)
        for k in np.unique(kinds):
            rows, fields = kinds == k, np.array([*self.kinds[k].fields.values()])
            blank = np.full((len(fields), geometry.axes), np.nan)
            needed = np.isnan(geometry.completed(blank, fields)).any(0)
            own = geometry.completed(positions[rows], fields[:1].repeat(rows.sum()))
            found[rows] = np.where(needed, positions[rows], own)
        return found

    def unplaced(self, positions: np.ndarray) -> np.ndarray:
        """Return (records,) which of them lack a coordinate that they need."""
        return np.isnan(positions).any(1)

    def outside(self, positions: np.ndarray, kinds: np.ndarray) -> np.ndarray:
        """Return (records,) at which of them a field that is needed cannot be interpolated."""
        outside = np.zeros(len(kinds), bool)
        for _, rows, footprints in self._groups(positions, kinds):
            outside[rows] = np.any([part.outside for part in footprints], 0)
        return outside

    def operator(
        self, positions: np.ndarray, kinds: np.ndarray, errors: np.ndarray
    ) -> "Reader | None":
        """Return g of these records, or None if each reads a field as it is."""
        if (kinds < self.geometry.fields).all():
            return None
        return Reader(self._groups(positions, kinds), errors)

    def _groups(
        self, positions: np.ndarray, kinds: np.ndarray
    ) -> list[tuple[Kind, np.ndarray, list[Footprints]]]:
        groups = []
        for k in np.unique(kinds):
            rows, footprints = np.flatnonzero(kinds == k), []
            for field in self.kinds[k].fields.values():
                fields = np.full(len(rows), field)
                own = self.geometry.completed(positions[rows], fields)
                footprints.append(Footprints(self.geometry, own, fields))
            groups.append((self.kinds[k], rows, footprints))
        return groups


class Reader:
    """The operator g of one time's records, as a function of the whole state."""

    @torch.inference_mode(False)
    def __init__(
        self, groups: list[tuple[Kind, np.ndarray, list[Footprints]]], errors: np.ndarray
    ) -> None:
        self._groups, self._errors = groups, torch.tensor(errors, device="cpu")
        self._rows = [torch.from_numpy(rows) for _, rows, _ in groups]
        self._back = torch.cat(self._rows).argsort()
        self.wants = tuple({name for kind, _, _ in groups for name in kind.wants})

    @property
    def footprints(self) -> list[Footprints]:
        """Those of each field that each kind of record needs, in turn."""
        return [part for _, _, footprints in self._groups for part in footprints]

    def _parts(self, values: Iterable[Tensor], context: dict[str, Any]) -> list[tuple[Any, Tensor]]:
        parts, inputs = [], iter(values)
        for (kind, _, footprints), rows in zip(self._groups, self._rows, strict=True):
            own = [next(inputs) for _ in footprints]
            error = self._errors[rows].to(own[0])
            parts.append((kind(own, context | {"error": error}), error))
        return parts

    def _read(self, x: Tensor) -> Iterable[Tensor]:
        return (part.read(x, bracketed=True) for part in self.footprints)

    def of_values(self, values: Iterable[Tensor], context: dict[str, Any]) -> Tensor:
        """Return the readings (samples, records), given what each of the `footprints` reads."""
        readings = torch.cat([found for found, _ in self._parts(values, context)], 1)
        return readings[:, self._back.to(readings.device)]

    def __call__(self, x: Tensor, context: dict[str, Any], columns: int | None) -> Tensor:
        """Return the readings: (samples, dim) gives (samples, records)."""
        return self.of_values(self._read(x), context)

    def laws(self, x: Tensor, context: dict[str, Any], columns: int | None) -> list[Law]:
        """Return their law, which is normal for the kinds that state none."""
        with unvalidated():
            laws = [
                Law(Normal(found, error) if torch.is_tensor(found) else found, x, len(error))
                for found, error in self._parts(self._read(x), context)
            ]
        return [Joined(laws, [rows.to(x.device) for rows in self._rows])]
