"""Random kernels, as expressions and as entries in extended precision."""

import math
from dataclasses import dataclass

import numpy as np

from tests.sweep.layouts import decades, pick
from tests.sweep.precise import Long


def _matern(order, *coefficients):
    def profile(rho):
        z = np.sqrt(Long(2 * order)) * rho
        return np.polynomial.polynomial.polyval(z, [1, 1, *coefficients]) * _decay(z)

    return profile


def _decay(x):
    return np.exp(-np.minimum(x, 400)) * (x < 400)


ORDINARY = {
    "exponential(": (6, _decay),
    "gaussian(": (3, lambda rho: _decay(rho * rho)),
    "matern(1.5,": (4, _matern(1.5)),
    "matern(2.5,": (2, _matern(2.5, Long(1) / 3)),
    "matern(3.5,": (1, _matern(3.5, Long(2) / 5, Long(1) / 15)),
    "spherical(": (2, lambda rho: np.maximum(1 - rho, 0) ** 2 * (1 + rho / 2)),
    "inverse_quadric(": (1, lambda rho: 1 / (1 + rho * rho)),
    "inverse_multiquadric(": (1, lambda rho: 1 / np.sqrt(1 + rho * rho)),
}
# With the degree of the drift that each needs.
GENERALIZED = {
    "linear(": (0, lambda rho: -rho),
    "power(1.5,": (0, lambda rho: -rho * np.sqrt(rho)),
    "thin_plate(": (1, lambda rho: rho * rho * np.log(np.where(rho > 0, rho, 1))),
}
PROFILES = {name: profile for name, (_, profile) in (ORDINARY | GENERALIZED).items()}
PROFILES["nugget("] = lambda rho: (rho == 0).astype(Long)


@dataclass
class Term:
    family: str
    lengths: tuple = (1.0,)
    angles: tuple = ()
    variance: float = 1.0

    @classmethod
    def draw(cls, rng, space, family=None):
        family = family or pick(rng, {name: chance for name, (chance, _) in ORDINARY.items()})
        length = space.extent * decades(rng, -2.3, 0.7)
        if space.lonlat or space.dimension == 1 or rng.random() < 0.65:
            return cls(family, (length,))
        turns = (1 if space.dimension == 2 else 3) * (rng.random() < 0.6)
        lengths = length * decades(rng, -0.7, 0.7, space.dimension)
        return cls(family, tuple(lengths), tuple(rng.uniform(-180, 180, turns)))

    def __str__(self):
        lists = {"length": self.lengths * (self.family != "nugget("), "angle": self.angles}
        given = [f"{name}={[float(x) for x in values]}" for name, values in lists.items() if values]
        return f"{self.family}{','.join([*given, f'variance={float(self.variance)}'])})"

    def values(self, offsets):
        """`offsets` has a matrix for each axis."""
        offsets = list(offsets)
        # About z, then the new y, then the new x.
        for angle, (a, b) in zip(self.angles, [(0, 1), (2, 0), (1, 2)], strict=False):
            radians = Long(angle) * np.arctan(Long(1)) / 45
            c, s = np.cos(radians), np.sin(radians)
            offsets[a], offsets[b] = (
                c * offsets[a] + s * offsets[b],
                c * offsets[b] - s * offsets[a],
            )
        lengths = np.broadcast_to(self.lengths, len(offsets))
        rho = np.sqrt(sum((x / length) ** 2 for x, length in zip(offsets, lengths, strict=True)))
        return self.variance * PROFILES[self.family](rho)


@dataclass
class Kernel:
    products: list
    drift_degree: int = -1

    @classmethod
    def draw(cls, rng, space, generalized=False):
        variance = decades(rng, -8, 8) if rng.random() < 0.4 else 1.0
        form = pick(rng, {"one": 12, "nugget": 2, "sum": 2, "product": 1, "rbf": 2 * generalized})
        family = str(rng.choice(list(GENERALIZED))) if form == "rbf" else None
        first = Term.draw(rng, space, family)
        first.variance = variance
        if form in ("one", "rbf"):
            return cls([[first]], GENERALIZED[family][0] if family else -1)
        second = Term("nugget(") if form == "nugget" else Term.draw(rng, space)
        if form == "product":
            return cls([[first, second]])
        second.variance = variance * decades(rng, -4, 0.5)
        return cls([[first], [second]])

    def __str__(self):
        return "+".join("*".join(map(str, product)) for product in self.products)

    @property
    def is_rough(self):
        """Whether data without noise still leave a well conditioned system, as a rule."""
        rough = ("exponential(", "spherical(", "linear(", "nugget(")
        return any(term.family in rough for product in self.products for term in product)

    def block(self, rows, columns):
        entries = np.empty((len(rows), len(columns)), Long)
        for first in range(0, len(rows), 32):
            offsets = [
                a[first : first + 32, None] - b for a, b in zip(rows.T, columns.T, strict=True)
            ]
            entries[first : first + 32] = sum(
                math.prod(term.values(offsets) for term in product) for product in self.products
            )
        return entries
