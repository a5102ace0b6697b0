"""The drift X, as a matrix."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from hcov._arrays import Floats
from hcov._covariance import Covariance
from hcov._enums import TRENDS
from hcov._errors import require
from hcov._layout import Layout
from hcov._survey import Drift
from hcov.dask._rows import Rows

_REPEATED = 1e-12
_UNSEEN = 1e-9


@dataclass(frozen=True, eq=False)
class Terms:
    names: list[str]
    basis: Floats  # Spans the space of X, with columns of size 1 that are far from parallel.
    to_user: Floats  # Takes coefficients of the basis to those of X.


def _continuous(longitudes: Floats) -> Floats:
    """As the server does: a region that the seam cuts in two is joined around its first point."""
    ends = np.sort(longitudes % 360)
    gaps = np.diff(ends, prepend=ends[-1] - 360)
    widest = gaps.argmax()
    if not gaps[widest] >= max(90, 360 - np.ptp(longitudes) + 1e-9):
        return longitudes
    centre = ends[widest] - gaps[widest] / 2 + 180
    centre += 360 * np.round((longitudes[0] - centre) / 360)
    joined: Floats = longitudes + 360 * np.round((centre - longitudes) / 360)
    return joined


def _coordinates(prior: Covariance, trend: str) -> dict[str, Floats]:
    layout = Layout.of(prior)
    points = layout.grid.points if layout.grid else layout.points
    remedy = "so give the terms as a table"
    require(
        points is not None, f"drift: {trend}; an explicit covariance has no coordinates, {remedy}"
    )
    assert points is not None
    columns = dict(zip(layout.coordinates, points.T, strict=True))
    if layout.lonlat:
        columns["lon"] = _continuous(columns["lon"])
    if not layout.has_time:
        return columns
    require(layout.times is not None, f"drift: {trend}; the prior has no times, {remedy}")
    assert layout.times is not None
    columns = {name: np.tile(column, len(layout.times)) for name, column in columns.items()}
    return columns | {"t": np.repeat(layout.times, len(points))}


def _polynomial(prior: Covariance, trend: str) -> Terms:
    """Each term is a product of two of 1, x, y, ..., with the coordinates mapped to [−1, 1]."""
    coordinates = {} if trend == "constant" else _coordinates(prior, trend)
    factors, frame = [np.ones(prior.shape[0])], np.eye(len(coordinates) + 1)
    for axis, column in enumerate(coordinates.values(), 1):
        require(np.isfinite(column).all(), "points, times: values must be finite")
        centre, radius = (column.max() + column.min()) / 2, np.ptp(column) / 2 or 1
        factors.append((column - centre) / radius)
        frame[[0, axis], axis] = -centre / radius, 1 / radius
    pairs = list(itertools.combinations_with_replacement(range(len(factors)), 2))
    pairs = pairs if trend == "quadratic" else pairs[: len(factors)]
    to_user = np.empty((len(pairs), len(pairs)))
    for term, (a, b) in enumerate(pairs):
        shares = np.outer(frame[:, a], frame[:, b])
        to_user[:, term] = [shares[i, j] + (i != j) * shares[j, i] for i, j in pairs]
    axes = ["constant", *coordinates]
    names = [
        axes[b] if a == 0 else f"{axes[a]}^2" if a == b else f"{axes[a]}*{axes[b]}"
        for a, b in pairs
    ]
    return Terms(names, np.column_stack([factors[a] * factors[b] for a, b in pairs]), to_user)


def _table(values: Floats, unknowns: int) -> Terms:
    table = values[:, None] if values.ndim == 1 else values
    require(
        len(table) == unknowns >= table.shape[1] > 0,
        f"drift: shape {table.shape}; it must have a row per unknown, {unknowns}, and a column per "
        "term",
    )
    require(np.isfinite(table).all(), "drift: values must be finite")
    basis, triangle = np.linalg.qr(table)
    names = [f"column {term + 1}" for term in range(table.shape[1])]
    for term, name in enumerate(names):
        require(
            abs(triangle[term, term]) > _REPEATED * np.linalg.norm(triangle[:, term]),
            f"drift: the term '{name}' cannot be estimated, since it follows from the terms before "
            "it; use a drift without it",
        )
    sizes = np.abs(basis).max(axis=0)
    return Terms(names, basis / sizes, linalg.solve_triangular(triangle, np.diag(1 / sizes)))


def terms_of(drift: Drift, prior: Covariance) -> Terms:
    if drift._table is not None:
        return _table(drift._table.values, prior.shape[0])
    trend = TRENDS.decode(drift._trend or 0)
    if trend == "none":
        return Terms([], np.empty((prior.shape[0], 0)), np.empty((0, 0)))
    return _polynomial(prior, trend)


def require_seen(terms: Terms, measurement: Rows) -> None:
    """With rows that average, what the earlier terms leave of a term is what is seen of it."""
    sums: Floats = abs(measurement).sum(axis=1)
    seen = (measurement @ terms.basis) / np.where(sums > 0, sums, 1)[:, None]
    left = np.abs(np.diag(np.linalg.qr(seen, mode="r")))
    for term, name in enumerate(terms.names):
        require(
            term < len(left) and left[term] > _UNSEEN * np.sqrt(len(seen)),
            f"drift: the term '{name}' cannot be estimated, since the {len(seen)} observations do "
            f"not see it{' apart from the terms before it' if term else ''}; "
            "use a drift without it",
        )
