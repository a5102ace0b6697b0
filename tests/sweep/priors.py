"""Random priors, and the measurements, noise, drift and data that go with them."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

import hcov
from tests.sweep.kernels import Kernel, Term
from tests.sweep.layouts import Layout, Space, decades, pick
from tests.sweep.precise import Long, product

METHODS = {"auto": 8, "h2": 5, "h": 2, "hss": 1, "hodlr": 1, "dense": 1}


def draw_tolerance(rng, default):
    return pick(rng, {default: 6, 1e-2: 1, 1e-3: 1, 1e-5: 1, 1e-6: 1, 1e-8: 1})


def draw_size(rng, method):
    """Enough points for a far field, and for `auto` to compress."""
    return int(rng.integers(2100, 3000) if method == "auto" else rng.integers(500, 1500))


def draw_scale(rng):
    """A function of the place in the unit cube, or None."""
    kind = pick(rng, {None: 10, "smooth": 2, "step": 1, "spot": 1, "few": 1})
    direction, centre, width = rng.standard_normal(3), rng.random(3), decades(rng, -1.7, -0.7)
    span = rng.uniform(1, 6)

    def scale(unit):
        dimension = unit.shape[1]
        wave = np.sin(3 * unit @ direction[:dimension])
        near = np.exp(-(((unit - centre[:dimension]) / width) ** 2).sum(1))
        hashed = np.sin(1e4 * unit.sum(1)) > 0.9995
        exponents = {"smooth": wave / 2, "step": -1.0 * (wave > 0), "spot": -near, "few": hashed}
        return 10 ** (span * exponents[kind])

    scale.__name__ = f"{kind} scale over {span:.0f} decades"
    return scale if kind else None


@dataclass
class Prior:
    space: Space
    layout: Layout
    kernel: Kernel
    method: str
    scaling: object = None
    times: np.ndarray | None = None
    time_kernel: Kernel | None = None

    @classmethod
    def draw(cls, rng, *, generalized=False, timed=False, size=None, **layout):
        method, space = pick(rng, METHODS), Space.draw(rng)
        size = size or draw_size(rng, method)
        points = Layout.draw(rng, space, size // 5 if timed else size, **layout)
        if points.kind in ("grid", "masked") and not space.lonlat and rng.random() < 0.3:
            method = "fft"
        kernel = Kernel.draw(rng, space, generalized and not (points.has_outliers or space.lonlat))
        prior = cls(space, points, kernel, method)
        if kernel.drift_degree < 0:
            prior.scaling = draw_scale(rng)
        if timed:
            prior.times = np.cumsum(decades(rng, -1, 0.5, rng.integers(3, 8)))
            family = pick(rng, {"exponential(": 2, "gaussian(": 1, "matern(1.5,": 1})
            prior.time_kernel = Kernel([[Term(family, (decades(rng, -0.5, 1.5),))]])
        return prior

    def __str__(self):
        parts = [self.layout, "on the sphere" * self.space.lonlat, f"{self.space.dimension}-D"]
        parts += [self.kernel, self.time_kernel, self.scaling and self.scaling.__name__]
        return ", ".join(str(part) for part in [*parts, self.method] if part)

    @property
    def unit(self):
        return np.tile(self.layout.unit, (1 if self.times is None else len(self.times), 1))

    @property
    def size(self):
        return len(self.unit)

    @property
    def scale(self):
        return self.scaling(self.unit) if self.scaling else np.ones(self.size)

    def build(self, tolerance):
        in_time = {"times": self.times, "time_kernel": str(self.time_kernel)}
        return hcov.Covariance(
            self.layout.grid or self.layout.coordinates,
            str(self.kernel),
            lonlat=self.space.lonlat,
            scale=self.scale if self.scaling else None,
            method=self.method,
            tolerance=tolerance,
            **({} if self.times is None else in_time),
        )

    def columns(self, chosen):
        positions = self.space.positions(self.layout.coordinates)
        time, point = np.divmod(chosen, len(positions))
        distinct, place = np.unique(point, return_inverse=True)
        entries = self.kernel.block(positions, positions[distinct])[:, place]
        if self.times is not None:
            times = self.times[:, None].astype(Long)
            entries = np.vstack(
                [row[time] * entries for row in self.time_kernel.block(times, times)]
            )
        return self.scale[:, None] * entries * self.scale[chosen] if self.scaling else entries

    def diagonal(self):
        origin = np.zeros((1, self.space.positions(self.layout.coordinates[:1]).shape[1]), Long)
        return self.kernel.block(origin, origin)[0, 0] * self.scale.astype(Long) ** 2

    def cross(self, h):
        """Q Hᵀ."""
        touched = np.flatnonzero(np.abs(h).sum(0))
        scale = self.scale[touched]
        return product(self.columns(touched) / scale, (h[:, touched] * scale.astype(Long)).T)


def _rows_of(rng, kind, unit, among, count):
    h = np.zeros((count, len(unit)))
    for row, centre in zip(h, np.resize(rng.permutation(among), count), strict=True):
        distances = np.linalg.norm(unit[among] - unit[centre], axis=1)
        near = among[np.argsort(distances, kind="stable")]
        if kind == "values":
            row[centre] = 1
        elif kind == "differences":
            row[centre], row[near[near != centre][rng.integers(0, 4)]] = 1, -1
        elif kind == "footprints":
            row[near[:30]] = rng.random(len(near[:30]))
        elif kind == "rays":
            normal = rng.standard_normal(unit.shape[1])
            row[among[np.argsort(np.abs((unit[among] - unit[centre]) @ normal))[:40]]] = 1
        else:
            row[among] = rng.standard_normal(len(among))
    return h


def draw_measurement(rng, prior, most_rows=300, rows=None):
    """H and its description. A survey may keep to a small part of the unknowns.

    With a number of `rows`, many of them see the same unknowns.
    """
    unit = prior.unit
    kinds = {"values": 3, "differences": 3, "footprints": 2, "rays": 2, "dense": 1}
    around = np.argsort(np.linalg.norm(unit - unit[0], axis=1), kind="stable")
    regions = {"local": around[: min(len(unit) // 10, 200)], "wide": rng.permutation(around)[:900]}
    blocks, names = [], []
    chosen = pick(rng, {("wide",): 3, ("local",): 2, ("wide", "local"): 1})
    for region in chosen:
        kind, among = pick(rng, kinds), regions[region]
        count = min(int(decades(rng, 0.8, np.log10(most_rows))), len(among) // 2)
        blocks.append(_rows_of(rng, kind, unit, among, rows // len(chosen) if rows else count))
        names.append(f"{len(blocks[-1])} {region} {kind}")
    h = np.vstack(blocks)
    if rng.random() < 0.2:
        h *= decades(rng, -6, 6, (len(h), 1))
        names.append("rows in any units")
    return h, " + ".join(names)


def as_given(rng, h):
    return sparse.csr_array(h) if rng.random() < 0.8 else h


def draw_noise(rng, signal, may_vanish, may_correlate=True):
    """R as hcov takes it, as a matrix, and its description. `signal` is H Q Hᵀ."""
    sizes = np.abs(np.diag(signal) if np.diag(signal).any() else signal.mean(1)).astype(float)
    sizes = np.where(sizes > 0, sizes, sizes.max())
    share = decades(rng, -10, -4) if rng.random() < 0.35 else decades(rng, -4, 0)
    uniform = sizes.max() < 1e3 * sizes.min()
    kinds = {"one": 4 * uniform, "each": 3, "none": may_vanish, "full": 0.4 * may_correlate}
    kind = pick(rng, kinds)
    variances = share * sizes * decades(rng, -1, 1, len(sizes))
    if kind == "full":
        given = linalg.toeplitz(0.7 ** np.arange(len(sizes))) * np.sqrt(
            np.outer(variances, variances)
        )
        return given, given, f"full noise {share:.0e}"
    given = {"one": share * float(np.median(sizes)), "each": variances, "none": 0.0}[kind]
    return given, np.diag(np.broadcast_to(given, len(sizes))), f"{kind} noise {share:.0e}"


def draw_drift(rng, prior, allowed=True):
    """Its name, and a function from a layout to its terms there."""
    least = prior.kernel.drift_degree
    flat = not (prior.space.lonlat or prior.layout.has_outliers or prior.times is not None)
    name = pick(rng, {"none": 3 * (least < 0), "constant": 3 * (least < 1), "linear": 1.5 * flat})
    name = name if allowed or least >= 0 else "none"

    def terms(coordinates):
        centred = (coordinates.astype(Long) - prior.space.origin) / prior.space.sides
        count = {"none": 0, "constant": 1, "linear": 1 + prior.space.dimension}[name]
        return np.c_[np.ones(len(coordinates)), centred][:, :count]

    return name, terms


def draw_data(rng, psi, seen):
    """Observations less the prior mean, and their description. `seen` is H X."""
    kind = pick(rng, {"likely": 12, "offset": 2, "spike": 1, "trend": 1 * (seen.shape[1] > 0)})
    matrix = psi.astype(float)
    sizes = np.sqrt(np.abs(np.diag(matrix) if np.diag(matrix).all() else matrix.mean(1)))
    matrix /= np.outer(sizes, sizes)
    root, failed = linalg.lapack.dpotrf(matrix + 1e-13 * np.eye(len(psi)), lower=True, clean=True)
    white = rng.standard_normal(len(psi))
    data = sizes * (matrix @ white / np.sqrt(len(psi)) if failed else root @ white)
    if kind == "spike":
        data[rng.integers(len(data))] *= 1000
    if kind in ("offset", "trend") and seen.shape[1] > 0:
        constant = seen[:, 0].astype(float)
        level = np.median(np.abs(data[constant != 0] / constant[constant != 0]))
        data = data * (kind == "offset") + 300 * level * constant
    return data, f"{kind} data"
