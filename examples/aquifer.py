"""Hydraulic tomography: a groundwater model with its Jacobian, for `hcov.invert_nonlinear`.

    python examples/aquifer.py obs.txt

The file has the 870 heads of the MODFLOW example of pyPCGA (Lee, Yoon, Kitanidis, Werth and
Valocchi), whose aquifer is the default one here. With --simulator the Jacobian is not used.
"""

import argparse
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

import hcov

Array = NDArray[np.float64]

CELL = 10.0  # m
WEST_HEAD, EAST_HEAD = 120.0, 110.0
RECHARGE = 0.001
INJECTION = 25.0


class Aquifer:
    """Steady flow in a layer of thickness 1, whose unknown is the logarithm of its conductivity.

    The first and the last column have fixed heads, and the other edges are closed. Each well in
    turn injects water while the heads in all the others are read.
    """

    def __init__(self, columns: int = 100, rows: int = 75, well_spacing: int = 16) -> None:
        self.grid = hcov.Grid((0, columns * CELL, columns), (0, rows * CELL, rows))
        cells = np.arange(rows * columns).reshape(rows, columns)
        self.wells = cells[5::well_spacing, 9:-1:well_spacing].ravel()
        self._free = cells[:, 1:-1].ravel()
        self._fixed_heads = np.zeros(cells.size)
        self._fixed_heads[cells[:, 0]], self._fixed_heads[cells[:, -1]] = WEST_HEAD, EAST_HEAD
        # Each face lies between two cells.
        identity = sparse.eye_array(cells.size, format="csr")
        self._before: Any = identity[np.r_[cells[:, :-1].ravel(), cells[:-1].ravel()]]
        self._after: Any = identity[np.r_[cells[:, 1:].ravel(), cells[1:].ravel()]]
        self._across = self._after - self._before
        self._source, self._reader = np.nonzero(~np.eye(len(self.wells), dtype=bool))

    def _solve(self, log_k: Array) -> tuple[Array, Array, Array]:
        """Each face's conductance, and for each well all heads and their rise per unit of water."""
        resistivity = np.exp(-log_k)
        conductance = 2 / (self._before @ resistivity + self._after @ resistivity)
        flow: Any = (self._across.T @ (self._across * conductance[:, None])).tocsr()
        sources = np.zeros((len(log_k), len(self.wells) + 1))
        sources[self.wells, np.arange(len(self.wells))] = 1
        sources[:, -1] = RECHARGE * CELL**2 - flow @ self._fixed_heads
        rise = np.zeros_like(sources)
        factor = splu(flow[self._free][:, self._free].tocsc(), permc_spec="MMD_AT_PLUS_A")
        rise[self._free] = factor.solve(sources[self._free])
        heads = (self._fixed_heads + rise[:, -1])[:, None] + INJECTION * rise[:, :-1]
        return conductance, heads, rise[:, :-1]

    def heads(self, log_k: Array) -> Array:
        """The readings of the first injection, then those of the second, and so on."""
        return self._solve(log_k)[1][self.wells[self._reader], self._source]

    def jacobian(self, log_k: Array) -> Array:
        """By the adjoint method. The adjoint state of a reading is the rise around its own well."""
        conductance, heads, rise = self._solve(log_k)
        of_cells = sparse.diags_array(conductance**2 / 2) @ (self._before + self._after)
        of_cells = (of_cells @ sparse.diags_array(np.exp(-log_k))).T.tocsr()
        drops, adjoint_drops = self._across @ heads, self._across @ rise
        return np.vstack(
            [
                -(of_cells @ (np.delete(adjoint_drops, well, axis=1) * drops[:, [well]])).T
                for well in range(len(self.wells))
            ]
        )


def main() -> None:
    parser = argparse.ArgumentParser(description="Invert the heads of a hydraulic tomography.")
    parser.add_argument("heads", help="obs.txt")
    parser.add_argument("--simulator", action="store_true", help="do without the Jacobian")
    options = parser.parse_args()
    aquifer = Aquifer()
    posterior = hcov.invert_nonlinear(
        hcov.Covariance(aquifer.grid, "exponential(length=200)"),
        aquifer.heads,
        np.loadtxt(options.heads),
        noise=0.25,
        jacobian=None if options.simulator else aquifer.jacobian,
        start=2.5,
        variance=True,
    )
    print(f"objective {posterior.objective:.4f}, drift {posterior.drift['constant']:.6f}")
    print(f"mean variance {np.mean(np.asarray(posterior.variance)):.6f}")
    print(f"{posterior.jacobians} steps, {posterior.forward_runs} runs")


if __name__ == "__main__":
    main()
