"""Inversion on a grid over the unit square, by FFT products and a dense factor of H Q Hᵀ + R."""

import numpy as np
from scipy import fft

from bench.crosswell import Array, times
from bench.everyday import Matrix
from bench.measure import CORES
from bench.reference import dense_kriging

_BLOCK = 100


def at_some_cells(
    shape: tuple[int, ...],
    profile: dense_kriging.Profile,
    operator: Matrix,
    noise: float,
    data: Array,
) -> Array:
    """A row of cell number, mean and variance, for a few hundred cells."""
    nx, ny = shape
    x, y = (np.minimum(np.arange(2 * n), 2 * n - np.arange(2 * n)) / n for n in shape)
    spectrum = fft.rfft2(profile(np.hypot(y[:, None], x))).real
    cells = np.random.default_rng(4).permutation(nx * ny)[:500]
    cross = np.empty((len(data), len(cells)))

    def panel_of(first: int, end: int) -> Array:
        below, columns = operator[first:], []
        for begin in range(first, end, _BLOCK):
            rows = operator[begin : min(begin + _BLOCK, end)]
            fields = (rows if isinstance(rows, np.ndarray) else rows.toarray()).reshape(-1, ny, nx)
            transform = spectrum * fft.rfft2(fields, s=(2 * ny, 2 * nx), workers=CORES)
            products = fft.irfft2(transform, workers=CORES)[:, :ny, :nx].reshape(-1, nx * ny)
            cross[begin : begin + len(products)] = products[:, cells]
            columns.append(times(below, products.T))
        return np.hstack(columns)

    lower = dense_kriging.cholesky(len(data), panel_of, noise)
    seen, prior = times(operator, np.ones(nx * ny)), float(profile(np.zeros(1))[0])
    return np.column_stack(
        [cells.astype(float), dense_kriging.condition(lower, seen, data, cross, prior)]
    )
