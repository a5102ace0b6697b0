"""Pictures of results, with Matplotlib. Needs the extra hcov[plot]."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from hcov import _arrays
from hcov._arrays import Floats
from hcov._covariance import Covariance, Eigenmodes
from hcov._errors import require
from hcov._extras import needs_extra
from hcov._fit import Fit
from hcov._grid import Grid
from hcov._layout import Layout
from hcov._variogram import Variogram

with needs_extra("plot", "Matplotlib"):
    from matplotlib import pyplot
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.ticker import MaxNLocator

__all__ = ["cross_validation", "field", "spectrum", "variogram"]

_LABELS = {"lon": "longitude (°)", "lat": "latitude (°)"}
# A map at true scale would be a sliver beyond this ratio of its sides.
_LONGEST_MAP = 10


def _given_or_new(ax: Axes | None) -> Axes:
    return pyplot.subplots(layout="constrained")[1] if ax is None else ax


def _slice(values: Floats, name: str, index: int | None, is_present: bool) -> Floats:
    if not is_present:
        require(index is None, f"{name}: {index}; this field has no {name}s")
        return values
    count = len(values)
    require(index is not None or count == 1, f"{name}: missing; choose one from 0 to {count - 1}")
    chosen = _arrays.whole_number(name, index or 0)
    require(chosen < count, f"{name}: {chosen}; it must be from 0 to {count - 1}")
    return np.asarray(values[chosen])


def _colours(values: Floats, style: dict[str, Any]) -> tuple[dict[str, Any], bool]:
    """The command line's colour scale, unless `style` has one, and whether it caps extremes."""
    known = values[np.isfinite(values)]
    if not known.any() or style.keys() & {"vmin", "vmax", "norm"}:
        return style, False
    counted = np.sort(known[known != 0])
    tail = len(counted) // 100
    bulk = np.concatenate([counted[tail : len(counted) - tail], known[known == 0]])
    capped = bool(1e-6 * np.ptp(known) < np.ptp(bulk) < 0.4 * np.ptp(known))
    lower, upper = (bulk.min(), bulk.max()) if capped else (known.min(), known.max())
    shorter, longer = sorted([-lower, upper])
    if "cmap" in style or shorter < 0.1 * longer:
        return {"vmin": lower, "vmax": upper, **style}, capped
    return {"vmin": -longer, "vmax": longer, "cmap": "coolwarm", **style}, capped


def _draw_map(ax: Axes, values: Floats, layout: Layout, style: dict[str, Any]) -> ScalarMappable:
    x, y, *_ = layout.coordinates.values()
    drawn: ScalarMappable
    if layout.grid:
        (west, east, _), (south, north, _), *_ = layout.grid.axes
        drawn = ax.imshow(values, origin="lower", extent=(west, east, south, north), **style)
    else:
        area = float(np.clip(30_000 / len(values), 1, 36))
        drawn = ax.scatter(x, y, c=values, **{"s": area, "linewidths": 0, **style})
    if "aspect" not in style:
        shorter, longer = sorted([np.ptp(x), np.ptp(y)])
        ax.set_aspect("equal" if 0 < longer <= _LONGEST_MAP * shorter else "auto")
    return drawn


def field(
    values: ArrayLike,
    on: Covariance | Grid,
    *,
    time: int | None = None,
    layer: int | None = None,
    depth: bool = False,
    label: str = "",
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draws a value per unknown: a curve in 1-D, else a map with a colour bar.

    time, layer: the index of the time to show, and of the z layer of a 3-D grid.
    depth: the second axis of a section is depth, and points down.
    style: goes to Matplotlib's `plot`, `imshow` on a grid, or `scatter` on points.
    """
    layout = Layout.of(on)
    names = [_LABELS.get(name, name) for name in layout.coordinates]
    require(names, "on: its points are unknown here; give a Covariance that has them, or a Grid")
    require(layout.grid or len(names) <= 2, f"on: points in {len(names)}-D; a map needs 1 or 2")
    require(
        not depth or len(names) == 2, f"depth: the field is {len(names)}-D; a section has 2 axes"
    )
    array = _arrays.real_array("values", values)
    if isinstance(on, Covariance) and array.shape == on.field_shape:
        array = array.reshape(-1)
    flat = layout.on_all_cells(_arrays.field("values", array, layout.shape))
    require(
        flat.size == layout.size, f"values: {flat.size} of them, for {layout.unknowns} unknowns"
    )
    shown = _slice(flat.reshape(layout.shape), "time", time, layout.has_time)
    shown = _slice(shown, "layer", layer, len(names) == 3)

    ax = _given_or_new(ax)
    if len(names) == 1:
        (x,) = layout.coordinates.values()
        order = np.argsort(x)
        ax.plot(x[order], shown[order], label=label, **style)
        ax.set(xlabel=names[0], ylabel=label)
    else:
        style, capped = _colours(shown, style)
        drawn = _draw_map(ax, shown, layout, style)
        # An inset keeps the bar as tall as the map.
        bar = ax.inset_axes((1.03, 0, 0.04, 1))
        ax.figure.colorbar(drawn, cax=bar, label=label, extend="both" if capped else "neither")
        ax.set(xlabel=names[0], ylabel="depth" if depth else names[1])
        if depth:
            ax.yaxis.set_inverted(True)
    return ax


def spectrum(modes: Eigenmodes, *, ax: Axes | None = None, **style: Any) -> Axes:
    """Draws the eigenvalues on a logarithmic scale, which leaves out any that are not positive."""
    ax = _given_or_new(ax)
    count = len(modes.eigenvalues)
    positive = np.where(modes.eigenvalues > 0, modes.eigenvalues, np.nan)
    ax.semilogy(np.arange(1, count + 1), positive, **{"marker": ".", **style})
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    title = f"{count} modes hold {modes.captured:.1%} of the variance"
    ax.set(xlabel="mode", ylabel="eigenvalue", title=title)
    return ax


def variogram(found: Variogram, *, ax: Axes | None = None) -> Axes:
    """Draws the semivariances as dots and any model as a curve, in a colour for each direction."""
    ax = _given_or_new(ax)
    names = [angle if isinstance(angle, str) else f"{angle:g}°" for angle in found.angles] or [""]
    rows = zip(names, np.atleast_2d(found.lags), np.atleast_2d(found.semivariances), strict=True)
    for row, (name, lags, values) in enumerate(rows):
        (dots,) = ax.plot(lags, values, "o", markersize=4, label=name)
        if found.curves is not None:
            ax.plot(found.curves[0], found.curves[1 + row], color=dots.get_color(), linewidth=1)
    ax.set(xlabel="distance", ylabel="semivariance", xlim=(0, None), ylim=(0, None))
    if found.angles:
        ax.legend()
    return ax


def cross_validation(fit: Fit, *, axes: Sequence[Axes] | None = None) -> tuple[Axes, Axes]:
    """Compares the standardized residuals with N(0, 1), by histogram and by quantiles."""
    residuals = np.sort(fit.standardized_residuals[np.isfinite(fit.standardized_residuals)])
    count = len(residuals)
    require(count, "fit: it has no cross-validated residuals")
    is_pair = not isinstance(axes, Axes) and (axes is None or len(axes) == 2)
    require(is_pair, "axes: it must be a pair")
    if axes is None:
        axes = pyplot.subplots(1, 2, figsize=(9, 4), layout="constrained")[1]
    left, right = axes

    left.hist(residuals, bins=min(round(2 * count ** (1 / 3)), 60), density=True)
    z = np.linspace(-4, 4, 161)
    left.plot(z, np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi), "k", linewidth=1, label="N(0, 1)")
    left.legend()
    score = fit.validation
    title = f"mean {score.standardized_mean:.2f}, deviation {score.standardized_deviation:.2f}"
    left.set(xlabel="standardized residual", ylabel="density", title=title)

    right.plot(special.ndtri((np.arange(count) + 0.5) / count), residuals, ".")
    right.axline((0, 0), slope=1, color="k", linewidth=1)
    title = f"{score.coverage:.1%} of {count} within the 95% interval"
    right.set(xlabel="normal quantile", ylabel="standardized residual", title=title)
    return left, right
