"""Records in the units that their source declares, converted into those of the model."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from scorefilter.geometry.base import Geometry
from scorefilter.netcdf.units import Measure, converter
from scorefilter.numerics.names import fold


def in_units_of(
    geometry: Geometry,
    frame: pd.DataFrame,
    source: str,
    places: Mapping[str, Measure],
    units: ArrayLike = "",
    error_units: ArrayLike = "",
) -> pd.DataFrame:
    """Return the records with their positions, values and errors in the model's units.

    Args:
        places: By the frame's name for a column of positions, what its source calls it and says of
            it. Give one even if the source states no units, since a name such as depth says much.
        units: Those of the values: one for all, or (records,). An empty one is not stated.
        error_units: Those of the errors, where they differ.
    """
    changed = {}
    for axis, (name, *_) in enumerate(geometry.axis_names):
        if name in frame and name in places:
            changed[name] = geometry.along(axis, frame[name].to_numpy(float), places[name], source)
    numbers = frame.reindex(columns=["value", "error"]).to_numpy(float, copy=True)
    stated = pd.DataFrame({"value": units, "error": error_units}, frame.index).fillna("")
    stated["field"] = frame.get("field", geometry.names[0] if geometry.fields == 1 else "")
    wanted = dict(zip(geometry.names, geometry.units, strict=True))
    wanted = {fold(name): own for name, own in wanted.items()} | wanted
    for key, rows in stated.groupby(["field", "value", "error"], dropna=False).indices.items():
        field, of_values, of_errors = map(str, np.array(key, object))
        # An operator's values are in units that only the user knows.
        target = wanted.get(field) or wanted.get(fold(field)) or of_values
        to_model = converter(of_values, target, f"{field} in {source}")
        numbers[rows, 0] = to_model(numbers[rows, 0])
        if of_errors not in ("", of_values):
            to_model = converter(of_errors, target, f"The error of {field} in {source}")
        numbers[rows, 1] *= abs(to_model.factor)
    both = zip(("value", "error"), numbers.T, strict=True)
    return frame.assign(**changed, **{name: own for name, own in both if name in frame})
