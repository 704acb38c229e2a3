"""Decide what each column of a table of records holds."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from scorefilter.errors import InputError
from scorefilter.io.records.units import unit_in
from scorefilter.io.tables.cells import RawTable, listing, shorten
from scorefilter.io.tables.columns import locate
from scorefilter.io.tables.vocabulary import ERROR_NAMES, SPHERE, VALUE_NAMES, header
from scorefilter.run.naming import bare

LABELS = ("field", "station")
_NAMES = {
    "value": VALUE_NAMES,
    "error": ERROR_NAMES,
    "field": ("field", "variable", "quantity", "parameter", "field_name", "variable_name"),
    "station": ("station", "station_id", "station_name", "site", "site_id", "site_name"),
}
# Units that would change a column's meaning, and what it must hold.
_WRONG_UNITS = {
    "lat": (r"rad\w*|(°|deg\w*?)[ _]?s(outh)?", "degrees north"),
    "lon": (r"rad\w*|(°|deg\w*?)[ _]?w(est)?", "degrees east"),
    "error": (r"%|percent|var|variance", "standard deviations in the units of the values"),
}


class NotRecords(InputError):
    """A source holds something other than records."""


@dataclass(frozen=True)
class Request:
    """What the caller of `load_records` is looking for."""

    columns: Mapping[str, str]
    positions: Sequence[Sequence[str]]
    required: bool
    needs_value: bool

    @property
    def axes(self) -> list[str]:
        return [names[0] for names in self.positions]

    @property
    def names(self) -> dict[str, Sequence[str]]:
        """The names that each column may go by. Those of one axis come in order of preference."""
        names: dict[str, Sequence[str]] = {names[0]: names for names in self.positions}
        claimed = {bare(name) for axis in self.positions for name in axis}
        for axis in SPHERE:
            owner = next((own for own in names if {*axis} & {*map(bare, names[own])}), axis[0])
            names[owner] = (*names.get(owner, ()), *(n for n in axis if n not in claimed))
        return names | _NAMES

    @property
    def renamed(self) -> dict[str, str]:
        """The table's own name for each column that `columns` gives."""
        roles = {name: role for role, names in self.names.items() for name in names}
        roles |= {name: name for name in ("time", *self.names)}
        return {roles.get(k) or roles.get(bare(k), k): own for k, own in self.columns.items()}


def find_roles(raw: RawTable, request: Request) -> dict[str, int]:
    """Return the column that has each role, such as `value` or an axis. The time is left open."""
    roles = {}
    for role, own in request.renamed.items():
        (roles[role],) = locate(raw, [own])
    if len(set(roles.values())) < len(roles):
        raise InputError(f"columns names a column of {raw.source} twice. Name each one once.")
    headers = defaultdict(list)
    for index, name in enumerate(raw.names or ()):
        headers[header(name)].append(index)
    rivals = {}
    for role, names in request.names.items():
        if role in roles:
            continue
        matches = [[k for k in headers[header(n)] if k not in roles.values()] for n in names]
        found = next(filter(None, matches), [])
        if role in _NAMES and not matches[0]:
            found = [k for match in matches for k in match]
        if role not in _NAMES:  # a geometry may have both X and x
            found = [k for k in found if raw.name(k) in names] or found
        if len(found) > 1 and role != "station":
            rivals[role] = found
        if found:
            roles[role] = found[0]
    _check_kind(raw, roles, request)
    for role, found in rivals.items():
        raise InputError(
            f"{raw.source} has several columns that may be the {role} "
            f"({listing([raw.label(k) for k in found])}). Rename all but one, or choose with "
            f'columns={{"{role}": {found[0] + 1}}}, which counts from 1.'
        )
    _check_units(raw, roles)
    return roles


def _check_kind(raw: RawTable, roles: Mapping[str, int], request: Request) -> None:
    if not request.required and not roles.keys() & set(request.axes):
        raise NotRecords
    if "value" in roles or (not request.needs_value and raw.names):
        return
    if not raw.names:
        raise NotRecords(
            f"{raw.source} has no names for its columns. Records need a header, such as "
            "time,lat,lon,field,value,error."
        )
    example = next((k for k in reversed(range(raw.width)) if k not in roles.values()), 0)
    raise NotRecords(
        f"{raw.source} has no column 'value' among {listing(raw.names)}. Rename the column of "
        f'observed values, or name it, as in columns={{"value": "{raw.label(example)}"}}.'
    )


def _check_units(raw: RawTable, roles: Mapping[str, int]) -> None:
    def unit(role: str) -> str:
        return unit_in(raw, roles[role]).lower() if role in roles else ""

    for role, (wrong, right) in _WRONG_UNITS.items():
        if re.fullmatch(wrong, unit(role)) and (role != "error" or unit(role) != unit("value")):
            raise InputError(
                f"{raw.source}, column {raw.label(roles[role])} is in '{shorten(unit(role))}', "
                f"but must hold {right}. Convert it, and correct or remove its unit."
            )
