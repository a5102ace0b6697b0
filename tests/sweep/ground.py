"""Random priors with several variables, zones, times, and lengths that vary with place."""

from dataclasses import dataclass, replace
from types import SimpleNamespace

import numpy as np

import hcov
from tests.sweep import priors
from tests.sweep.kernels import PROFILES, Kernel, Term
from tests.sweep.layouts import Layout, Space, decades, pick
from tests.sweep.precise import Long, product

MIXTURES = {"exponential(": 4, "matern(1.5,": 3, "matern(2.5,": 1, "gaussian(": 1}
ZONES = np.array(["sand", "till", "clay", "peat"])


def ellipsoids(lengths, angles):
    """Σ = R diag(L²) Rᵀ for each row. The turns are about z, the new y and the new x."""
    count, dimension = lengths.shape
    axes = np.tile(np.eye(dimension, dtype=Long), (count, 1, 1))
    radians = angles.astype(Long) * np.arctan(Long(1)) / 45
    for angle, (a, b) in zip(radians.T, [(0, 1), (2, 0), (1, 2)], strict=False):
        c, s, first, second = np.cos(angle), np.sin(angle), axes[..., a].T, axes[..., b].T
        axes[..., a], axes[..., b] = (c * first + s * second).T, (c * second - s * first).T
    root = axes * lengths[:, None]
    return root @ root.transpose(0, 2, 1)


def _eliminated(matrices, vectors):
    """The determinants, and vᵀ M⁻¹ v, by Gauss's method. Both have their axes first."""
    determinants, forms = 1, 0
    while len(vectors):
        pivots, ratios = matrices[0, 0], matrices[1:, 0] / matrices[0, 0]
        determinants, forms = determinants * pivots, forms + vectors[0] ** 2 / pivots
        vectors = vectors[1:] - ratios * vectors[0]
        matrices = matrices[1:, 1:] - ratios[:, None] * matrices[0, 1:]
    return determinants, forms


def varying_block(kernel, rows, columns, row_sigmas, column_sigmas):
    """Paciorek and Schervish's entries, for a sum of isotropic terms."""
    left, right = (sigmas.transpose(1, 2, 0) for sigmas in (row_sigmas, column_sigmas))
    roots = [_eliminated(own, own[0])[0] ** 0.25 for own in (left, right)]
    entries = np.empty((len(rows), len(columns)), rows.dtype)
    for first in range(0, len(rows), 32):
        some = slice(first, first + 32)
        determinants, forms = _eliminated(
            (left[..., some, None] + right[..., None, :]) / 2,
            rows.T[:, some, None] - columns.T[:, None],
        )
        values = sum(
            term.variance * PROFILES[term.family](np.sqrt(forms) / term.lengths[0])
            for (term,) in kernel.products
        )
        entries[some] = np.outer(roots[0][some], roots[1]) / np.sqrt(determinants) * values
    return entries


@dataclass
class Rows:
    """Places, each with a variable or a time."""

    unit: np.ndarray
    coordinates: np.ndarray
    levels: np.ndarray

    def __getitem__(self, chosen):
        return Rows(self.unit[chosen], self.coordinates[chosen], self.levels[chosen])

    def __len__(self):
        return len(self.unit)


class Ground:
    """It serves wherever a Prior does."""

    def __init__(self, rng, size=None):
        self.kinds = pick(
            rng,
            {("variables",): 5, ("zones",): 4, ("varying",): 6, ("timed",): 3}
            | {("zones", "varying"): 1, ("zones", "timed"): 1, ("variables", "varying"): 1},
        )
        self.method, self.space = pick(rng, priors.METHODS), Space.draw(rng)
        self.levels = np.zeros(1)
        if "variables" in self.kinds:
            self.levels = np.arange(float(rng.integers(2, 5)))
        if "timed" in self.kinds:
            self.levels = np.cumsum(decades(rng, -1, 0.5, rng.integers(2, 6)))
            family = pick(rng, {"exponential(": 2, "gaussian(": 1, "spherical(": 1})
            self.time_kernel = Kernel([[Term(family, (decades(rng, -0.5, 1.5),))]])
        size = size or priors.draw_size(rng, self.method)
        self.layout = self.draw_layout(rng, size // len(self.levels))
        self.rows = self.rows_of(self.layout, self.levels)
        self.waves, self.scaling = rng.standard_normal((8, 4)), priors.draw_scale(rng)
        self.ratio, self.length = decades(rng, 0, 1.3), decades(rng, -2, 0.2)
        self.roughness = pick(rng, {"smooth": 5, "faulted": 2, "rough": 1, "outliers": 1})
        count = rng.integers(1, 4) if "variables" in self.kinds else 1
        count = rng.integers(2, 5) if "zones" in self.kinds else count
        self.kernels = [self._draw_kernel(rng) for _ in range(count)]
        units = decades(rng, -5, 5, len(self.levels)) ** (rng.random() < 0.5)
        roots = [rng.standard_normal((len(units), len(units) - (k > 0))) for k in range(count)]
        self.matrices = [np.outer(units, units) * (root @ root.T) for root in roots]
        self.kernel = SimpleNamespace(drift_degree=-1, is_rough=self.kernels[0].is_rough)
        self.kernel.is_rough &= all(k.is_rough for k in self.kernels) and "timed" not in self.kinds

    def draw_layout(self, rng, count):
        while (layout := Layout.draw(rng, self.space, count)).has_outliers:
            pass
        return layout

    def _draw_kernel(self, rng):
        variance = decades(rng, -1.5, 1.5)
        if "varying" in self.kinds:
            terms = [Term(pick(rng, MIXTURES), (decades(rng, -0.3, 0.3),), (), variance)]
        else:
            terms = [replace(Term.draw(rng, self.space), variance=variance)]
        if rng.random() < 0.25:
            terms.append(Term("nugget(", variance=variance * decades(rng, -3, 0)))
        return Kernel([[term] for term in terms])

    def __str__(self):
        parts = [*self.kinds, self.layout, f"x {len(self.levels)}", f"{self.space.dimension}-D"]
        parts += ["on the sphere" * self.space.lonlat, *self.kernels, self.method]
        parts += [f"{self.roughness} {self.ratio:.0f}:1 of {self.length:.2f}" * self.varies]
        return ", ".join(str(part) for part in [*parts, self.scaling and "scale"] if part)

    @staticmethod
    def rows_of(layout, levels):
        points = np.tile(np.arange(len(layout)), len(levels))
        return Rows(layout.unit[points], layout.coordinates[points], levels.repeat(len(layout)))

    @property
    def varies(self):
        return "varying" in self.kinds

    @property
    def unit(self):
        return self.rows.unit

    @property
    def size(self):
        return len(self.rows)

    def _wave(self, number, unit):
        phase = 3 * unit @ self.waves[number, : unit.shape[1]] + self.waves[number, 3]
        hashed = np.sin(1e4 * phase)
        return {
            "smooth": np.sin(phase),
            "faulted": np.sin(phase + 2 * (unit[:, 0] > 0.4)),
            "rough": np.sin(phase + 0.3 * hashed),
            "outliers": np.where(hashed > 0.9999, -2 * np.sin(phase), np.sin(phase)),
        }[self.roughness]

    def tables(self, unit):
        """Zones, lengths and angles at these places, as hcov takes them."""
        tables = {}
        if "zones" in self.kinds:
            bands = (self._wave(7, unit) + 2) * len(self.kernels)
            tables["zones"] = ZONES[bands.astype(int) % len(self.kernels)]
        if self.varies:
            axes = 1 if self.space.lonlat else self.space.dimension
            spreads = np.column_stack([self._wave(a, unit) for a in range(axes)])
            longest = self.length * self.space.extent
            tables["lengths"] = longest * 2**spreads / self.ratio ** np.linspace(0, 1, axes)
            if axes > 1:
                turns = [self._wave(3 + a, unit) for a in range(2 * axes - 3)]
                tables["angles"] = 70 * np.column_stack(turns)
        return tables

    def scale(self, rows):
        return self.scaling(rows.unit) if self.scaling else np.ones(len(rows))

    def build(self, tolerance):
        options = self.tables(self.layout.unit) | {
            "lonlat": self.space.lonlat,
            "scale": self.scale(self.rows) if self.scaling else None,
            "method": self.method,
            "tolerance": tolerance,
        }
        points, texts = self.layout.grid or self.layout.coordinates, [*map(str, self.kernels)]
        if "variables" in self.kinds:
            return hcov.Coregionalized(points, [*zip(self.matrices, texts, strict=True)], **options)
        if "timed" in self.kinds:
            options |= {"times": self.levels, "time_kernel": str(self.time_kernel)}
        kernel = dict(zip(ZONES, texts, strict=False)) if "zones" in self.kinds else texts[0]
        return hcov.Covariance(points, kernel, **options)

    def _in_space(self, kernel, a, b):
        positions = [self.space.positions(rows.coordinates) for rows in (a, b)]
        if not self.varies:
            return kernel.block(*positions)
        sigmas = []
        for rows, own in zip((a, b), positions, strict=True):
            tables = self.tables(rows.unit)
            lengths = np.broadcast_to(tables["lengths"], own.shape)
            sigmas.append(ellipsoids(lengths, tables.get("angles", np.zeros((len(own), 0)))))
        return varying_block(kernel, *positions, *sigmas)

    def block(self, a, b):
        entries = 0
        for kernel, matrix, zone in zip(self.kernels, self.matrices, ZONES, strict=False):
            own = self._in_space(kernel, a, b)
            if "variables" in self.kinds:
                own *= matrix[np.ix_(a.levels.astype(int), b.levels.astype(int))]
            if "zones" in self.kinds:
                own *= np.outer(*(self.tables(rows.unit)["zones"] == zone for rows in (a, b)))
            entries = entries + own
        if "timed" in self.kinds:
            entries *= self.time_kernel.block(*(r.levels[:, None].astype(Long) for r in (a, b)))
        return self.scale(a)[:, None] * entries * self.scale(b)

    def columns(self, chosen):
        return self.block(self.rows, self.rows[chosen])

    def diagonal(self):
        pieces = (self.rows[first : first + 32] for first in range(0, self.size, 32))
        return np.concatenate([self.block(own, own).diagonal() for own in pieces])

    def cross(self, h):
        touched = np.flatnonzero(np.abs(h).sum(0))
        return product(self.columns(touched), h[:, touched].T.astype(Long))

    @property
    def blocks(self):
        """The unknowns of each variable."""
        count = len(self.levels) * ("variables" in self.kinds)
        return [slice(k * len(self.layout), (k + 1) * len(self.layout)) for k in range(count)]

    def drift(self, name, rows):
        centred = (rows.coordinates.astype(Long) - self.space.origin) / self.space.sides
        terms = np.c_[np.ones(len(rows)), centred]
        if "timed" in self.kinds:
            terms = np.c_[terms, rows.levels]
        terms = terms[:, : {"none": 0, "constant": 1, "linear": None}[name]]
        if "variables" not in self.kinds:
            return terms
        return np.hstack([(rows.levels == level)[:, None] * terms for level in self.levels])
