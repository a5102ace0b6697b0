"""Where the unknowns of a covariance or a grid lie."""

import math
from dataclasses import dataclass
from typing import Self

from hcov._arrays import Floats
from hcov._covariance import Covariance
from hcov._errors import require
from hcov._grid import Grid


@dataclass(frozen=True, eq=False)
class Layout:
    shape: tuple[int, ...]
    grid: Grid | None = None
    points: Floats | None = None
    lonlat: bool = False
    has_time: bool = False
    times: Floats | None = None

    @classmethod
    def of(cls, on: Covariance | Grid) -> Self:
        if isinstance(on, Grid):
            return cls(on.shape, on)
        require(
            isinstance(on, Covariance),
            f"on: a {type(on).__name__}; it must be a Covariance or a Grid",
        )
        has_time = len(on.field_shape) > (len(on.grid.axes) if on.grid else 1)
        return cls(on.field_shape, on.grid, on.points, on.lonlat, has_time, on.times)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def coordinates(self) -> dict[str, Floats]:
        """Along each axis of a grid, or of each point; x first. Empty if they are unknown."""
        columns = self.grid.centres if self.grid else () if self.points is None else self.points.T
        names = ("lon", "lat") if self.lonlat else ("x", "y", "z")
        return {
            names[number] if len(columns) <= 3 else f"x{number + 1}": column
            for number, column in enumerate(columns)
        }

    @property
    def dimensions(self) -> tuple[str, ...]:
        """A name for each axis of `shape`."""
        space = tuple(reversed(self.coordinates)) if self.grid else ("point",)
        return ("time", *space) if self.has_time else space
