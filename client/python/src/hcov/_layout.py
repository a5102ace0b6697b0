"""Where the unknowns of a covariance or a grid lie."""

import math
from dataclasses import dataclass
from typing import Self

from hcov._arrays import Floats
from hcov._covariance import Covariance
from hcov._errors import require
from hcov._grid import Grid, Mask


@dataclass(frozen=True, eq=False)
class Layout:
    shape: tuple[int, ...]
    grid: Grid | None = None
    points: Floats | None = None
    lonlat: bool = False
    has_time: bool = False
    times: Floats | None = None
    mask: Mask | None = None  # With it, `shape` is that of the whole grid.

    @classmethod
    def of(cls, on: Covariance | Grid) -> Self:
        if isinstance(on, Grid):
            return cls(on.shape, on)
        require(
            isinstance(on, Covariance),
            f"on: a {type(on).__name__}; it must be a Covariance or a Grid",
        )
        model = on._model
        require(
            not (names := model.part_names or model.variables),
            f"on: it has the parts {list(names)}; take one, as in posterior[name] or "
            "prior.parts[name]",
        )
        space = model.mask.grid.shape if model.mask else model.space_shape
        shape = (model.time_count, *space) if model.time_count else space
        return cls(
            shape, on.grid, on.points, on.lonlat, bool(model.time_count), on.times, model.mask
        )

    def on_all_cells(self, values: Floats) -> Floats:
        """From a row per unknown to a row per time and cell, with NaN outside the mask."""
        if self.mask is None or len(values) != self.unknowns:
            return values
        by_time = values.T.reshape(*values.shape[1:], -1, len(self.mask.cells))
        return self.mask.spread(by_time).reshape(*values.shape[1:], -1).T

    def on_unknowns(self, values: Floats) -> Floats:
        """The reverse."""
        if self.mask is None:
            return values
        by_time = values.reshape(-1, self.mask.grid.size, *values.shape[1:])
        return by_time[:, self.mask.cells].reshape(-1, *values.shape[1:])

    @property
    def unknowns(self) -> int:
        return self.size // self.mask.grid.size * len(self.mask.cells) if self.mask else self.size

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
