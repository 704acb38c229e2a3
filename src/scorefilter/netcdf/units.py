"""The units and the direction that a variable declares, and the conversion between two such."""

import logging
import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from scorefilter.errors import warn

# Common spellings that UDUNITS does not know, or takes for the coulomb, the barn and the like.
_SPELLINGS = {
    r"(deg(rees?)?\.?|°|º)?[ _]?(c|celsius|centigrade)": "degC",
    r"(deg(rees?)?\.?|°|º)?[ _]?(f|fahrenheit)": "degF",
    r"(deg(rees?)?\.?|°|º)?[ _]?(k|kelvins?)": "K",
    r"psu|pss(-?78)?|‰": "1e-3",
    r"mb|hpa": "hPa",
    r"db": "dbar",
    r"m|met(er|re)s?": "m",
    r"deg(rees?)?([ _]?(n|north|e|east|t|true))?|°[ne]?": "degree",
    r"(deg(rees?)?|°)[ _]?(s|south|w|west)": "-1 degree",
}
# These have no definite scale. Salinity in "1" is in g/kg, and "ppt" is per thousand or trillion.
_VAGUE = ("1", "1.0", "ppt")
_UNSTATED = ("", "-", "none", "unknown", "n/a")
_DOWN = re.compile(r"depth|^dep$|^nav_lev$")
_UP = re.compile(r"height|altitude|elevation")
_Z = re.compile(r"z(_\w+|[a-z]?\d?)")


class Conversion(NamedTuple):
    """x ↦ factor · x + offset. A difference or an error takes the factor alone."""

    factor: float = 1.0
    offset: float = 0.0

    def __call__(self, values: Any) -> Any:
        if self == (1, 0):
            return values
        return np.asarray(values, float) * self.factor + self.offset


@cache
def conversion(given: str, wanted: str) -> Conversion | None:
    """Return what turns one unit into another, or None if that is not known.

    Units that are not stated are taken to agree with any.
    """
    given, wanted = _spelled(given), _spelled(wanted)
    if given == wanted or given.casefold() in _UNSTATED or wanted.casefold() in _UNSTATED:
        return Conversion()
    import cf_units

    try:
        with cf_units.suppress_errors():
            zero, one, far = cf_units.Unit(given).convert(np.array([0, 1, 2.0**20]), wanted)
    except ValueError:
        return Conversion() if given.casefold() == wanted.casefold() else None
    found = Conversion(float(f"{(far - zero) / 2**20:.14g}"), float(f"{zero:.14g}"))
    # UDUNITS also converts a unit to its reciprocal, and to its logarithm.
    linear = np.isfinite(zero) and np.isclose(found(1), one, rtol=1e-9, atol=0)
    vague = found != (1, 0) and (given in _VAGUE or wanted in _VAGUE)
    return found if linear and not vague else None


def converter(given: str, wanted: str, what: str) -> Conversion:
    """Return the conversion of `what` into the model's units. If there is none, warn."""
    found = conversion(given, wanted)
    if found is None:
        warn(
            f"{what} is in {given!r:.40}, and the model's is in {wanted!r:.40}. One cannot be "
            "converted into the other, so the numbers are taken as they are. Convert them if need "
            "be, and state the same units for both."
        )
    elif found != (1, 0):
        logging.getLogger("scorefilter").info(f"{what} is converted from {given} to {wanted}.")
    return found or Conversion()


def _spelled(units: str) -> str:
    units = units.strip()
    known = (own for pattern, own in _SPELLINGS.items() if re.fullmatch(pattern, units, re.I))
    return next(known, units)


def units_of(attrs: Mapping[Any, Any]) -> str:
    """Return the units among a variable's attributes, or an empty string."""
    units = attrs.get("units", "")
    units = units.decode(errors="replace") if isinstance(units, bytes) else str(units)
    return "" if units.strip().casefold() in _UNSTATED else units


@dataclass(frozen=True)
class Measure:
    """How a coordinate, or a column of positions, measures its axis.

    Attributes:
        name: What its own file calls it.
        positive: "up" or "down", the way in which a vertical one grows, or "" if that is unknown.
    """

    name: str = ""
    units: str = ""
    positive: str = ""

    @classmethod
    def of(cls, name: Hashable, attrs: Mapping[Any, Any]) -> "Measure":
        """Read a variable's attributes. A name such as depth or height implies a direction."""
        positive = str(attrs.get("positive", "")).strip().casefold()
        if positive not in ("up", "down"):
            words = (str(word).casefold() for word in (attrs.get("standard_name", ""), name))
            implied = ("down" if _DOWN.search(w) else "up" if _UP.search(w) else "" for w in words)
            positive = next(filter(None, implied), "")
        # NEMO's nav_lev holds metres, and says that it holds levels.
        units = "m" if name == "nav_lev" and "level" in units_of(attrs) else units_of(attrs)
        return cls(str(name), units, positive)

    def like(self, units: str) -> bool:
        """Return whether it states units of the same kind as these."""
        return bool(self.units) and self.scale(units) is not None

    def scale(self, units: str) -> float | None:
        """Return how many of these units one of its own is, if that is known."""
        found = conversion(self.units, units)
        return None if found is None else found.factor

    def seen(self, values: np.ndarray) -> "Measure":
        """Return it with the direction that its values show.

        Depths that are all negative are heights, whatever their file says, as in MITgcm's.
        """
        negative = bool((values < 0).any() and not (values > 0).any())
        upward = replace(self, positive="up")
        return upward if negative and upward.is_length else self

    @property
    def is_length(self) -> bool:
        """Whether it is a distance, by its units or else by a name such as depth."""
        name = self.name.casefold()
        named = _DOWN.search(name) or _UP.search(name) or (self.positive and _Z.fullmatch(name))
        return self.like("m") if self.units else bool(named)

    def opposes(self, other: "Measure") -> bool:
        """Return whether one of two vertical distances is a depth, and the other a height."""
        lengths = all(own.is_length or not own.units for own in (self, other))
        return {self.positive, other.positive} == {"up", "down"} and lengths

    def into(self, other: "Measure", what: str) -> Conversion:
        """Return the conversion into another measure of the same axis. If there is none, warn."""
        factor, offset = converter(self.units, other.units, what)
        return Conversion(-factor if self.opposes(other) else factor, offset)
