"""Sums and blocks of priors, structured noise and joint surveys."""

from dataclasses import dataclass, replace
from itertools import pairwise
from types import SimpleNamespace

import numpy as np
from scipy import linalg, sparse

import hcov
from tests.sweep import jobs, precise, priors
from tests.sweep.kernels import Kernel, Term
from tests.sweep.layouts import decades, pick
from tests.sweep.precise import Long
from tests.sweep.priors import Prior


def _banded(rng, size):
    """Positive definite, with a diagonal near 1."""
    width = int(rng.integers(1, min(size, 5) + 1))
    root = sparse.diags_array(
        [rng.uniform(0.2, 1, size - k) / (k + 1) ** 2 + (k == 0) for k in range(width)],
        offsets=-np.arange(width),
    )
    return sparse.csr_array(root @ root.T) / 2


@dataclass
class Explicit:
    matrix: object

    @classmethod
    def draw(cls, rng, size):
        banded = _banded(rng, size)
        return cls(banded.toarray() if size < 600 and rng.random() < 0.5 else banded)

    def __str__(self):
        return f"{self.size} {'sparse' if sparse.issparse(self.matrix) else 'dense'} explicit"

    @property
    def size(self):
        return self.matrix.shape[0]

    @property
    def unit(self):
        return np.linspace(0, 1, self.size)[:, None]

    def build(self, tolerance):
        return hcov.Covariance.from_matrix(self.matrix, tolerance=tolerance)

    def columns(self, chosen):
        return sparse.csr_array(self.matrix)[:, chosen].toarray().astype(Long)

    def diagonal(self):
        return self.matrix.diagonal().astype(Long)


@dataclass
class Sum:
    terms: list  # Of a multiple and a prior.

    @classmethod
    def draw(cls, rng, count, size=None):
        first = Prior.draw(rng, timed=rng.random() < 0.15, size=size)
        terms, level = [first], first.diagonal().mean()
        while len(terms) < count:
            if rng.random() < 0.15:
                terms.append(Explicit.draw(rng, first.size))
                continue
            own = replace(
                first, kernel=Kernel.draw(rng, first.space), scaling=priors.draw_scale(rng)
            )
            if first.times is not None:
                own.time_kernel = Kernel([[Term("exponential(", (decades(rng, -0.5, 1.5),))]])
            terms.append(own)
        shares = decades(rng, -3, 1, count)
        return cls(
            [
                (float(s * level / t.diagonal().mean()), t)
                for s, t in zip(shares, terms, strict=True)
            ]
        )

    def __str__(self):
        return " PLUS ".join(f"{multiple:.0e} x {term}" for multiple, term in self.terms)

    @property
    def first(self):
        return self.terms[0][1]

    def build(self, tolerance):
        return sum(multiple * term.build(tolerance) for multiple, term in self.terms)

    def columns(self, chosen):
        return sum(multiple * term.columns(chosen) for multiple, term in self.terms)

    def diagonal(self):
        return sum(multiple * term.diagonal() for multiple, term in self.terms)

    def at_sites(self, coordinates):
        """The covariance of the unknowns with the field at these places, and among those."""
        space, own = self.first.space, self.first.layout.coordinates
        sites = space.positions(coordinates)
        return [
            sum(multiple * term.kernel.block(rows, sites) for multiple, term in self.terms)
            for rows in (space.positions(own), sites)
        ]

    @property
    def takes_sites(self):
        return all(
            isinstance(t, Prior) and not t.scaling and t.times is None for _, t in self.terms
        )


class Parts:
    """It serves wherever a Prior does."""

    def __init__(self, rng, size=None):
        counts = pick(rng, {(2,): 3, (3,): 1, (1, 0): 3, (1, 1): 2, (2, 1, 0): 1, (1,): 1})
        self.sums = [
            Sum.draw(rng, count, size or (900 if len(counts) > 1 else None))
            if count
            else Sum([(decades(rng, -4, 4), Explicit.draw(rng, int(rng.integers(1, 30))))])
            for count in counts
        ]
        self.names = [f"part{number}" for number in range(len(counts))]
        edges = np.cumsum([0, *(own.first.size for own in self.sums)])
        self.blocks = [slice(a, b) for a, b in pairwise(edges)]
        self.size = edges[-1]
        units = [own.first.unit for own in self.sums]
        self.unit = np.vstack([np.pad(u, [(0, 0), (0, 3 - u.shape[1])]) for u in units])
        self.kernel = SimpleNamespace(drift_degree=-1, is_rough=False)

    def __str__(self):
        return " BESIDE ".join(map(str, self.sums))

    def build(self, tolerance):
        built = [own.build(tolerance) for own in self.sums]
        return hcov.Blocks(**dict(zip(self.names, built, strict=True))) if built[1:] else built[0]

    def columns(self, chosen):
        entries = np.zeros((self.size, len(chosen)), Long)
        for own, rows in zip(self.sums, self.blocks, strict=True):
            inside = (rows.start <= chosen) & (chosen < rows.stop)
            if inside.any():
                entries[rows, inside] = own.columns(chosen[inside] - rows.start)
        return entries

    def diagonal(self):
        return np.concatenate([own.diagonal() for own in self.sums])

    def cross(self, h):
        touched = np.flatnonzero(np.abs(h).sum(0))
        return precise.product(self.columns(touched), h[:, touched].T.astype(Long))


def _draw_noise(rng, signal):
    """As priors.draw_noise, and most often with a structure."""
    kind = pick(rng, {"plain": 2, "banded": 1, "blocks": 1, "kernel": 2})
    count = len(signal)
    if kind == "plain":
        return priors.draw_noise(rng, signal, False)
    share = decades(rng, -6, 0)
    sizes = np.diag(signal).astype(float)
    scale = np.sqrt(share * np.where(sizes > 0, sizes, sizes.max()))
    if kind == "kernel":
        times, length = np.cumsum(decades(rng, -1, 0.5, count)), decades(rng, -0.5, 2)
        method, white = pick(rng, {"auto": 2, "h2": 1}), decades(rng, -3, 0)
        given = hcov.Covariance(times, f"exponential(length={length})", scale=scale, method=method)
        given += hcov.Covariance.from_matrix(sparse.diags_array(white * scale**2))
        unit = np.exp(-np.abs(times[:, None] - times).astype(Long) / length) + white * np.eye(count)
        return given, scale[:, None] * unit * scale, f"kernel noise {share:.0e}"
    unit = _banded(rng, count).toarray()
    if kind == "blocks":
        labels = rng.integers(0, count // 5 + 1, count)
        unit = 0.3 * np.eye(count) + 0.7 * (labels[:, None] == labels)
    matrix = np.outer(scale, scale) * unit
    return sparse.csr_array(matrix), matrix, f"{kind} noise {share:.0e}"


def _draw_measurement(rng, prior, rows):
    """H with parts of like weight, as hcov takes it, as a matrix, and its description."""
    main = int(rng.integers(1 + (len(prior.sums) > 1 and isinstance(prior.sums[1].first, Prior))))
    own, name = priors.draw_measurement(rng, prior.sums[main].first, 150, rows)
    h, diagonal = np.zeros((len(own), prior.size)), prior.diagonal().astype(float)
    h[:, prior.blocks[main]] = own
    sizes, seen = np.sqrt(h**2 @ diagonal), [main]
    for number, block in enumerate(prior.blocks):
        if number != main and rng.random() < 0.8:
            cells = block.start + rng.integers(0, min(block.stop - block.start, 300), (len(h), 2))
            weights = sizes[:, None] * decades(rng, -2, 0.5) / np.sqrt(diagonal[cells])
            h[np.arange(len(h))[:, None], cells] = weights
            seen.append(number)
    if len(prior.sums) > 1 and rng.random() < 0.7:
        by_part = {prior.names[k]: priors.as_given(rng, h[:, prior.blocks[k]]) for k in seen}
        return by_part, h, f"{name} by part"
    return priors.as_given(rng, h), h, name


def _with_sites(rng, prior, h, cross, psi):
    """Adds values at places of the first part. Also returns the measurement, and its H 1."""
    own, rows = prior.sums[0], prior.blocks[0]
    places = own.first.space.place(
        rng.random((int(rng.integers(3, 60)), own.first.space.dimension))
    )
    with_sites = np.zeros((prior.size, len(places)), Long)
    with_sites[rows], among = own.at_sites(places)
    between = precise.product(h.astype(Long), with_sites)
    given = hcov.Sites(places)
    return (
        {prior.names[0]: given} if len(prior.sums) > 1 else given,
        np.hstack([cross, with_sites]),
        np.block([[psi, between], [between.T, among]]),
    )


def joint_inversion(rng, rows=None):
    prior, tolerance = Parts(rng), priors.draw_tolerance(rng, 1e-4)
    drawn = [_draw_measurement(rng, prior, rows) for _ in range(1 if rows else rng.integers(1, 4))]
    given, matrices, names = map(list, zip(*drawn, strict=True))
    h = np.vstack(matrices)
    cross, counts = prior.cross(h), [len(matrix) for matrix in matrices]
    psi = precise.product(h.astype(Long), cross)
    x = np.zeros((prior.size, int(rng.random() < 0.5 and h[:, prior.blocks[0]].sum(1).any())))
    x[prior.blocks[0]] = 1
    seen, terms = h @ x, h**2 @ prior.diagonal()
    if prior.sums[0].takes_sites and not rows and rng.random() < 0.5:
        sites, cross, psi = _with_sites(rng, prior, h, cross, psi)
        given.append(sites), names.append("sites"), counts.append(len(psi) - len(h))
        seen, terms = (
            np.r_[seen, np.ones((counts[-1], x.shape[1]))],
            np.r_[terms, psi.diagonal()[len(h) :]],
        )
    edges = np.cumsum([0, *counts])
    noises = [_draw_noise(rng, psi[a:b, a:b]) for a, b in pairwise(edges)]
    psi = psi + linalg.block_diag(*(matrix for _, matrix, _ in noises))
    system = precise.System(psi, seen, None if rows else terms)
    data, data_name = priors.draw_data(rng, psi, seen)
    drift = "constant" if x.size else "none"
    drift = {prior.names[0]: drift} if len(prior.sums) > 1 else drift
    surveys = [hcov.Survey(m, noise=r[0], drift=drift) for m, r in zip(given, noises, strict=True)]
    wanted = jobs.draw_wanted(rng, prior, prior.unit)
    return jobs.posterior_case(
        jobs.describe(prior, *names, *(noise[2] for noise in noises), f"drift {drift}", data_name),
        tolerance,
        lambda tolerance: hcov.invert(
            prior.build(tolerance), surveys, np.split(data, edges[1:-1]), **wanted
        ),
        wanted,
        precise.Posterior(system, cross, prior.diagonal(), x),
        data,
        lambda rows: prior.columns(rows)[rows],
        prior.blocks if len(prior.sums) > 1 else (),
    )


def many_correlated(rng):
    return joint_inversion(rng, int(rng.integers(1500, 2600)))


def parts_product(rng):
    return jobs.product(rng, Parts(rng))


def parts_solve(rng):
    return jobs.solve(rng, Parts(rng))


def parts_sample(rng):
    return jobs.sample(rng, Parts(rng))


JOBS = {joint_inversion: 12, many_correlated: 1, parts_product: 1, parts_solve: 2, parts_sample: 1}
