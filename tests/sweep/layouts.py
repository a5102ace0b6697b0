"""Random sets of points. Each fills about the unit cube, before it is moved and stretched."""

from dataclasses import dataclass

import numpy as np

import hcov
from tests.sweep.precise import Long

EARTH_KM = 6371


def pick(rng, chances):
    """One of the keys, by the weights that are their values."""
    weights = np.array(list(chances.values()), float)
    return list(chances)[rng.choice(len(chances), p=weights / weights.sum())]


def decades(rng, low, high, size=None):
    return 10 ** rng.uniform(low, high, size)


def _clusters(rng, count, dimension):
    which = rng.integers(0, 12, count)
    widths = decades(rng, -3.5, -0.7, 12)[which, None]
    return rng.random((12, dimension))[which] + widths * rng.standard_normal((count, dimension))


def _lines(rng, count, dimension):
    ends = rng.random((2, 10, dimension))[:, rng.integers(0, 10, count)]
    return ends[0] + rng.random((count, 1)) * (ends[1] - ends[0])


def _boreholes(rng, count, dimension):
    points = rng.random((30, dimension))[rng.integers(0, 30, count)]
    points[:, -1] = rng.random(count) * decades(rng, -2, 0)
    return points


def _graded(rng, count, dimension):
    directions = rng.standard_normal((count, dimension))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    return 0.5 + 0.5 * directions * decades(rng, -rng.uniform(2, 5), 0, (count, 1))


def _patch(rng, count, dimension):
    """The first tenth, or 200, lie in a small patch."""
    points, fine = rng.random((count, dimension)), min(count // 10, 200)
    points[:fine] = rng.random(dimension) + decades(rng, -4.5, -2) * rng.random((fine, dimension))
    return points


SCATTERED = {
    "uniform": lambda rng, count, dimension: rng.random((count, dimension)),
    "clusters": _clusters,
    "lines": _lines,
    "boreholes": _boreholes,
    "graded": _graded,
    "patch": _patch,
}
KINDS = dict.fromkeys(SCATTERED, 2) | {"grid": 2, "masked": 1, "patch": 3}


@dataclass
class Space:
    """Takes the unit cube to the user's coordinates."""

    dimension: int
    lonlat: bool
    origin: np.ndarray
    sides: np.ndarray

    @classmethod
    def draw(cls, rng):
        dimension = pick(rng, {1: 1, 2: 6, 3: 3})
        if dimension == 2 and rng.random() < 0.2:
            sides = np.array([360.0, 170]) * pick(rng, {1: 1, 0.2: 1, 0.01: 1})
            corner = np.array([rng.uniform(-180, 180), rng.uniform(-85, 85 - sides[1])])
            return cls(2, True, corner, sides)
        side = decades(rng, -5, 6) if rng.random() < 0.5 else 1.0
        offset = side * decades(rng, 1, 5) if rng.random() < 0.25 else 0.0
        return cls(dimension, False, offset * rng.random(dimension), np.full(dimension, side))

    @property
    def extent(self):
        """In the units of a kernel's length."""
        return min(111 * self.sides[1], 2 * EARTH_KM) if self.lonlat else self.sides[0]

    def place(self, unit):
        coordinates = self.origin + self.sides * unit
        if self.lonlat:
            coordinates[:, 1] = coordinates[:, 1].clip(-89.5, 89.5)
        return coordinates

    def positions(self, coordinates):
        """Where distances are Euclidean."""
        if not self.lonlat:
            return coordinates.astype(Long)
        lon, lat = coordinates.T.astype(Long) * (np.arctan(Long(1)) / 45)
        return EARTH_KM * np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]


@dataclass
class Layout:
    kind: str
    unit: np.ndarray  # In the unit cube, for fields that are smooth whatever the units.
    coordinates: np.ndarray
    grid: hcov.Grid | None = None
    has_outliers: bool = False

    @classmethod
    def draw(cls, rng, space, count, kinds=KINDS):
        kind = pick(rng, kinds)
        if kind in SCATTERED:
            unit = SCATTERED[kind](rng, count, space.dimension)
            layout = cls(kind, unit, space.place(unit))
            if not space.lonlat and rng.random() < 0.12:
                far = space.extent * decades(rng, 2, 14) * rng.standard_normal((2, space.dimension))
                layout.coordinates[-2:] += far
                layout.has_outliers = True
            return layout
        cells = np.round(count ** (1 / space.dimension) * rng.uniform(0.8, 1.3, space.dimension))
        axes = zip(space.origin, space.origin + space.sides, cells.astype(int), strict=True)
        grid = hcov.Grid(*axes)
        unit = (grid.points - space.origin) / space.sides
        if kind == "grid":
            return cls(kind, unit, np.array(grid.points), grid)
        kept = np.sin(unit @ rng.uniform(3, 12, space.dimension)) > -0.6
        return cls(kind, unit[kept], grid.points[kept])

    def __len__(self):
        return len(self.unit)

    def __str__(self):
        return f"{len(self)} {self.kind}{' with outliers' if self.has_outliers else ''}"
