"""Fields to and from xarray. Needs the extra hcov[xarray]."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hcov._arrays import Floats, real_array, table
from hcov._covariance import Covariance, Eigenmodes
from hcov._errors import InvalidArgumentError, require
from hcov._extras import needs_extra
from hcov._filter import FilterState
from hcov._grid import Axis, Grid
from hcov._labels import axis_of
from hcov._layout import Layout
from hcov._posterior import Posterior

with needs_extra("xarray", "xarray"):
    import xarray as xr

__all__ = ["from_dataarray", "grid_of", "to_dataarray", "to_dataset"]

# Coordinates in files are often rounded. This share of their spacing is forgiven.
_SLACK = 0.01
_ATTRIBUTES = {
    "lon": {"standard_name": "longitude", "units": "degrees_east"},
    "lat": {"standard_name": "latitude", "units": "degrees_north"},
}


def to_dataarray(
    values: ArrayLike, on: Covariance | Grid, *, columns: str = "draw"
) -> xr.DataArray:
    """Labels a flat field, or a matrix with a field in each column.

    The dimensions are (time, z, y, x), less those that `on` lacks, with (lat, lon) on the sphere
    and `point` for scattered points. A matrix has the dimension named by `columns` before them.
    """
    layout, array = Layout.of(on), table("values", values)
    require(
        len(array) == layout.unknowns,
        f"values: shape {array.shape}; it must have a row for each of {layout.unknowns} unknowns",
    )
    array = layout.on_all_cells(array)
    require(columns not in layout.dimensions, f"columns: {columns!r}; the field has that dimension")
    coordinates: dict[str, Any] = {
        name: (name if layout.grid else "point", places, _ATTRIBUTES.get(name, {}))
        for name, places in layout.coordinates.items()
    }
    if layout.times is not None:
        coordinates["time"] = layout.times
    return xr.DataArray(
        array.T.reshape(array.shape[1:] + layout.shape),
        coordinates,
        (columns,) * (array.ndim - 1) + layout.dimensions,
    )


def _of_fields(
    fields: Mapping[str, Floats | None], on: Covariance | Grid | None, columns: str = "draw"
) -> xr.Dataset:
    if on is None:
        raise InvalidArgumentError("on: missing; give the filter's covariance, or its grid")
    present = {name: field for name, field in fields.items() if field is not None}
    return xr.Dataset(
        {name: to_dataarray(field, on, columns=columns) for name, field in present.items()}
    )


def _of_filter(state: FilterState, on: Covariance | Grid | None) -> xr.Dataset:
    if state.means is None or state.steps is None or state.times is None:
        return _of_fields({"mean": state.mean, "variance": state.variance}, on)
    variances = None if state.variances is None else state.variances.T
    along = "step" if on is not None and Layout.of(on).has_time else "time"
    dataset = _of_fields({"mean": state.means.T, "variance": variances}, on, along)
    rows = state.steps - 1
    dataset.coords[along] = state.times[rows]
    if state.aggregates is not None:
        dataset["aggregate_mean"] = (along, "aggregate"), state.aggregates.mean[rows]
        dataset["aggregate_variance"] = (along, "aggregate"), state.aggregates.variance[rows]
    return dataset


def to_dataset(
    result: Posterior | FilterState | Eigenmodes, on: Covariance | Grid | None = None
) -> xr.Dataset:
    """The fields of a result: `mean`, `variance` and `samples`, or `modes` and `eigenvalues`.

    A filter's history gives `mean` and `variance` a dimension `time`. The state of a filter that
    was opened by its name needs `on`, its process covariance. Other results know their own.
    """
    require(
        isinstance(result, Posterior | FilterState | Eigenmodes),
        f"result: a {type(result).__name__}; it must be a Posterior, a FilterState or Eigenmodes",
    )
    if isinstance(result, Eigenmodes):
        modes = to_dataarray(result.modes, result.covariance if on is None else on, columns="mode")
        dataset = xr.Dataset({"modes": modes, "eigenvalues": ("mode", result.eigenvalues)})
    elif isinstance(result, FilterState):
        dataset = _of_filter(result, result.process if on is None else on)
    else:
        dataset = _of_fields(result._fields(), result.prior if on is None else on)
    dataset.attrs["method"] = result.report.method
    dataset.attrs["error_estimate"] = result.report.error_estimate
    if result.report.warnings:
        dataset.attrs["warnings"] = "\n".join(result.report.warnings)
    return dataset


def _named(labels: Any, name: str) -> Hashable | None:
    """The one label that stands for the same axis as `name`."""
    found = [label for label in labels if (axis_of(label) or label) == (axis_of(name) or name)]
    require(len(found) <= 1, f"array: {found} all stand for {name}; rename or drop all but one")
    return found[0] if found else None


def _places(array: xr.DataArray, label: Hashable) -> Floats:
    require(
        label in array.coords,
        f"array: dimension {label!r} has no coordinate, so its direction is unknown; assign one",
    )
    return real_array(f"array: coordinate {label!r}", array[label].values)


def _tolerance(wanted: Floats) -> float:
    """A share of the least gap, or what single precision loses; never enough to reach another."""
    single = float(np.finfo(np.float32).eps * np.abs(wanted).max())
    gaps = np.diff(np.unique(wanted))
    return min(_SLACK * gaps.min() + single, gaps.min() / 4) if len(gaps) else single


def _require_equal(label: Hashable, given: Floats, wanted: Floats, tolerance: float) -> None:
    wrong = np.flatnonzero(~(np.abs(given - wanted) <= tolerance))
    if len(wrong):
        raise InvalidArgumentError(
            f"array: coordinate {label!r} has {given[wrong[0]]:.10g} where the model has "
            f"{wanted[wrong[0]]:.10g}; select or interpolate it to the model's coordinates"
        )


def _aligned(array: xr.DataArray, label: Hashable, wanted: Floats) -> xr.DataArray:
    given = _places(array, label)
    order = np.empty(len(wanted), np.intp)
    order[np.argsort(wanted, kind="stable")] = np.argsort(given, kind="stable")
    _require_equal(label, given[order], wanted, _tolerance(wanted))
    return array.isel({label: order})


def _check_points(array: xr.DataArray, dimension: Hashable, layout: Layout) -> None:
    along = [label for label in array.coords if array[label].dims == (dimension,)]
    for name, wanted in layout.coordinates.items():
        if (label := _named(along, name)) is not None:
            share = 1e-7 if array[label].dtype == np.float32 else 1e-12
            _require_equal(label, _places(array, label), wanted, share * np.abs(wanted).max())


def _dimensions(array: xr.DataArray, layout: Layout) -> list[Hashable]:
    """The array's own name for each of the layout's dimensions."""
    found = []
    for name, size in zip(layout.dimensions, layout.shape, strict=True):
        label = _named(array.dims, name)
        if name == "point" and label is None:
            others = [other for other in array.dims if other not in found]
            label = others[0] if len(others) == 1 else None
        require(
            label is not None,
            f"array: dimensions {array.dims}; the model's are {layout.dimensions}, so rename or "
            f"add one for {name!r}",
        )
        require(
            array.sizes[label] == size,
            f"array: {array.sizes[label]} entries along {label!r}; the model has {size}",
        )
        found.append(label)
    return found


def _require_dataarray(array: object) -> None:
    require(
        isinstance(array, xr.DataArray), f"array: a {type(array).__name__}; it must be a DataArray"
    )


def from_dataarray(array: xr.DataArray, on: Covariance | Grid) -> Floats:
    """A flat field in the order of the unknowns, whatever the order and direction of the axes.

    One further dimension, such as `draw`, gives a matrix with a field in each column. Coordinates
    that differ from the model's are refused; nothing is interpolated.
    """
    _require_dataarray(array)
    layout = Layout.of(on)
    labels = _dimensions(array, layout)
    further = [label for label in array.dims if label not in labels]
    require(len(further) <= 1, f"array: the model lacks {further}; at most one may be left over")
    for name, label in zip(layout.dimensions, labels, strict=True):
        if name == "point":
            _check_points(array, label, layout)
        elif name != "time":
            array = _aligned(array, label, layout.coordinates[name])
        elif layout.times is not None:
            array = _aligned(array, label, layout.times)
        elif label in array.indexes:
            require(
                array.indexes[label].is_monotonic_increasing,
                f"array: {label!r} must ascend, since the model has no times to align it with",
            )
    values = real_array("array", array.transpose(*labels, *further).values)
    return layout.on_unknowns(values.reshape(layout.size, *values.shape[len(labels) :]))


def _axis(array: xr.DataArray, label: Hashable) -> Axis:
    centres = np.sort(_places(array, label))
    cells = len(centres)
    require(cells > 1, f"array: under two entries along {label!r}, so a cell's width is unknown")
    step = (centres[-1] - centres[0]) / (cells - 1)
    even = np.linspace(centres[0], centres[-1], cells, dtype=np.float64)
    require(
        step > 0 and np.abs(centres - even).max() <= _tolerance(even),
        f"array: coordinate {label!r} is not evenly spaced; use scattered points instead",
    )
    return centres[0] - step / 2, centres[-1] + step / 2, cells


def grid_of(array: xr.DataArray) -> Grid:
    """The grid whose cell centres are the array's x, y and z, or its longitudes and latitudes."""
    _require_dataarray(array)
    labels = [_named(array.dims, name) for name in ("x", "y", "z")]
    present = [label for label in labels if label is not None]
    require(
        present and labels[: len(present)] == present,
        f"array: dimensions {array.dims}; rename those in space to x, then y, then z",
    )
    return Grid(*(_axis(array, label) for label in present))
