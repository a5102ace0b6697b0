"""The names of axes, and the guard that keeps labelled arrays from being read by position."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from hcov._errors import require

_ALIASES = {
    "x": ("x", "lon", "longitude", "easting"),
    "y": ("y", "lat", "latitude", "northing"),
    "z": ("z",),
    "time": ("time",),
    "point": ("point",),
}


def axis_of(label: Hashable) -> str | None:
    """Which of x, y, z, time and point a dimension or a coordinate stands for."""
    return next((axis for axis, names in _ALIASES.items() if str(label).lower() in names), None)


def _is_plain_list(array: Any) -> bool:
    if array.ndim != 1:
        return bool(array.ndim == 0)
    (dimension,) = array.dims
    index = array.indexes.get(dimension)
    if index is None:
        return True
    if index.nlevels > 1 or axis_of(dimension) in ("x", "y", "z"):
        # The coordinate itself is a list of places, not a field.
        return index.nlevels == 1 and bool(np.array_equal(array.values, index))
    return axis_of(dimension) != "time" or bool(index.is_monotonic_increasing)


def refuse_labelled(name: str, value: Any) -> None:
    """Refuses an xarray.DataArray whose labels may contradict the order of its entries."""
    if hasattr(value, "dims") and hasattr(value, "indexes") and hasattr(value, "ndim"):
        require(
            _is_plain_list(value),
            f"{name}: a labelled array over {value.dims}, whose axes may be in any order or "
            "direction; align it with hcov.xarray.from_dataarray, or give its .values to have it "
            "read by position",
        )
