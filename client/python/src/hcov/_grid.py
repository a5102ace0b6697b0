"""Regular grids."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hcov._arrays import Floats, field, number, whole_number
from hcov._errors import require
from hcov.v1 import model_pb2

Axis = tuple[float, float, int]


def _checked(axis: Axis) -> Axis:
    require(np.shape(axis) == (3,), f"grid: an axis of {axis!r}; it must be (lower, upper, cells)")
    lower, upper = number("grid: lower", axis[0]), number("grid: upper", axis[1])
    require(
        -math.inf < lower < upper < math.inf,
        f"grid: edges {lower} and {upper}; they must be finite and ascending",
    )
    return lower, upper, whole_number("grid: cells", axis[2], least=1, bits=31)


@dataclass(frozen=True, init=False)
class Grid:
    """Equal cells, with an unknown at the centre of each. x varies fastest.

    Each axis is (lower edge, upper edge, cells), x first: Grid((0, 70, 140), (0, 40, 80)).
    """

    axes: tuple[Axis, ...]

    def __init__(self, *axes: Axis) -> None:
        require(1 <= len(axes) <= 3, f"grid: {len(axes)} axes; it must have 1 to 3")
        object.__setattr__(self, "axes", tuple(map(_checked, axes)))

    def __repr__(self) -> str:
        return f"Grid({', '.join(map(repr, self.axes))})"

    @property
    def shape(self) -> tuple[int, ...]:
        """What to reshape a field to: (ny, nx) in 2-D."""
        return tuple(cells for _, _, cells in reversed(self.axes))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def centres(self) -> tuple[Floats, ...]:
        """The coordinates along each axis, x first."""
        return tuple(
            lower + (np.arange(cells, dtype=np.float64) + 0.5) * ((upper - lower) / cells)
            for lower, upper, cells in self.axes
        )

    @property
    def points(self) -> Floats:
        """A row per cell, in the order of the unknowns."""
        mesh = np.meshgrid(*reversed(self.centres), indexing="ij")
        return np.column_stack([coordinate.ravel() for coordinate in reversed(mesh)])


@dataclass(frozen=True, eq=False)
class Mask:
    grid: Grid
    cells: NDArray[np.intp]  # Those that are kept, ascending.

    @classmethod
    def of(cls, grid: Grid, mask: ArrayLike) -> "Mask":
        require(
            not (isinstance(mask, np.ma.MaskedArray) and mask.dtype == bool),
            "mask: a masked array of truth values; give a plain one, True where a cell is kept",
        )
        values = field("mask", mask, grid.shape)
        require(len(values) == grid.size, f"mask: {len(values)} values, for {grid.size} cells")
        cells = np.flatnonzero((values != 0) & ~np.isnan(values))
        require(len(cells), "mask: every value is 0 or missing; it must keep at least one cell")
        return cls(grid, cells)

    def spread(self, values: Floats) -> Floats:
        """From kept cells to all, along the last axis. The others get NaN."""
        whole = np.full((*values.shape[:-1], self.grid.size), np.nan)
        whole[..., self.cells] = values
        return whole


def encode_grid(grid: Grid) -> model_pb2.Grid:
    axes = [model_pb2.GridAxis(lower=a, upper=b, cells=cells) for a, b, cells in grid.axes]
    return model_pb2.Grid(axes=axes)


def decode_grid(message: model_pb2.Grid) -> Grid | None:
    axes = [(axis.lower, axis.upper, axis.cells) for axis in message.axes]
    return Grid(*axes) if axes else None
