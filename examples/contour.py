"""Deforms a mesh of the unit disc to fit a wiggly contour, by radial-basis interpolation.

    python examples/contour.py --out contour.png

The displacement is known at random points of the circle. Each of its two components is
interpolated to the mesh by a radial basis plus a linear polynomial, with the side conditions that
make it reproduce every affine map. That is kriging with a linear drift. The problem is from
section 6.5 of S. Ambikasaran, "Fast algorithms for dense numerical linear algebra and
applications", Stanford, 2013.

It starts an hcovd of its own, and needs NumPy and Matplotlib.
"""

import argparse
import json
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray
from serving import own_settings, server

Points = NDArray[np.complex128]  # x + iy.

SPOKES_PER_RING = 8


def contour(circle: Points) -> Points:
    """Where the points of the unit circle must go."""
    angle = np.angle(circle)
    radius = 1 + 0.12 * np.sin(3 * angle) + 0.07 * np.cos(8 * angle) + 0.015 * np.sin(19 * angle)
    return np.asarray(circle * radius)


def polar_mesh(rings: int) -> Points:
    """A row per ring, from the centre outwards. The last spoke repeats the first."""
    spokes = np.exp(2j * np.pi * np.linspace(0, 1, SPOKES_PER_RING * rings + 1))
    return np.asarray(np.outer(np.linspace(0, 1, rings + 1), spokes))


def cell_areas(mesh: Points) -> NDArray[np.float64]:
    """Half the cross product of the diagonals: negative for a cell that has folded over."""
    return np.asarray(
        ((mesh[1:, :-1] - mesh[:-1, 1:]).conj() * (mesh[1:, 1:] - mesh[:-1, :-1])).imag / 2
    )


def deform(programs: Path, kernel: str, noise: float, sites: Points, mesh: Points) -> Points:
    shift = contour(sites) - sites
    components = []
    with server(programs) as address, tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        np.save(folder / "sites.npy", np.c_[sites.real, sites.imag, shift.real, shift.imag])
        np.save(folder / "mesh.npy", np.c_[mesh.real.ravel(), mesh.imag.ravel()])
        for axis, column in (("x", 3), ("y", 4)):
            line = (
                f"krige --sites sites.npy:1,2 --obs sites.npy:{column} --points mesh.npy "
                f"--drift linear --noise {noise} --solver direct --server {address} --out out"
            )
            command = [str(programs / "hcov"), *line.split(), "--kernel", kernel]
            subprocess.run(
                command, cwd=folder, env=own_settings(), check=True, stdout=subprocess.PIPE
            )
            report = json.loads((folder / "out/report.json").read_text())
            seconds = report["seconds"]["total"]
            print(f"shift along {axis}: {seconds:.2f} s, cache {report['cache']}")
            components.append(np.load(folder / "out/mean.npy").reshape(mesh.shape))
    return np.asarray(mesh + components[0] + 1j * components[1])


def draw(mesh: Points, moved: Points, path: Path) -> None:
    figure = Figure(figsize=(8.4, 3.9), layout="constrained")
    panels = figure.subplots(1, 2, sharex=True, sharey=True)
    growth = cell_areas(moved) / cell_areas(mesh)
    reach = np.abs(growth - 1).max()
    for panel, nodes, title in zip(panels, (mesh, moved), ("Disc", "Deformed"), strict=True):
        cells = panel.pcolormesh(
            nodes.real, nodes.imag, growth, cmap="RdBu_r", vmin=1 - reach, vmax=1 + reach
        )
        for lines in (nodes[::-2].T, nodes[:, ::SPOKES_PER_RING]):
            panel.plot(lines.real, lines.imag, color="0.25", linewidth=0.4)
        panel.plot(nodes[-1].real, nodes[-1].imag, color="black", linewidth=1.2)
        panel.set(title=title, aspect="equal", xlim=(-1.25, 1.25), ylim=(-1.25, 1.25))
    figure.colorbar(cells, ax=panels, label="area after / area before", shrink=0.9)
    figure.savefig(path, dpi=85)


def main() -> None:
    built = Path(__file__).resolve().parents[1] / "build/release/bin"
    parser = argparse.ArgumentParser(description="Deform a disc by radial-basis interpolation.")
    parser.add_argument("--bin", type=Path, default=built, help="the folder of hcov and hcovd")
    parser.add_argument("--sites", type=int, default=100_000, help="points on the circle")
    parser.add_argument("--rings", type=int, default=32, help="of the mesh")
    parser.add_argument("--kernel", default="thin_plate", help="the radial basis")
    parser.add_argument("--noise", type=float, default=0, help="a smooth basis needs some")
    parser.add_argument("--out", type=Path, default=Path("contour.png"), help="the picture")
    options = parser.parse_args()
    if options.sites < 3 or options.rings < 1:
        parser.error("--sites must be 3 or more, and --rings 1 or more")

    sites = np.exp(2j * np.pi * np.random.default_rng(0).random(options.sites))
    mesh = polar_mesh(options.rings)
    moved = deform(options.bin.resolve(), options.kernel, options.noise, sites, mesh)
    print(
        f"the rim misses the contour by at most {np.abs(moved[-1] - contour(mesh[-1])).max():.1e}"
    )
    print(f"{np.count_nonzero(cell_areas(moved) <= 0)} cells fold over")
    draw(mesh, moved, options.out)
    print(f"wrote {options.out}")


if __name__ == "__main__":
    main()
