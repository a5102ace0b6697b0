"""Fits ocean temperature on the sphere, maps it, and checks that the map has no seam.

    python examples/argo.py argo2016.csv --out argo

The file has a header and the columns lon, lat, day, temp100: temperatures at 100 dbar from Argo
floats in 2016 (Argo program; prepared by Mikael Kuusela; argo2016 in the R package GpGp). Its
longitudes run from 20 to 380 and the map's from -180 to 180, so each has an edge where a seam
could show. It needs NumPy, SciPy and Matplotlib.
"""

import numpy as np
from matplotlib.figure import Figure
from scipy.spatial import KDTree
from study import Study, Table, parse_options, read_table

CREDIT = "Data: Argo program, prepared by Mikael Kuusela, from the GpGp package"
KERNEL = "exponential(length=2000,variance=10)"
DATA = "--lonlat --sites floats.npy:1,2 --obs floats.npy:3"
LONGITUDES, LATITUDES = np.arange(-179.5, 180), np.arange(-79.5, 80)
GRID = "--grid -180:180:360,-80:80:160"
# Each seam as its west and its east side spell it.
SEAMS = {180: (180, -180), 20: (380, 20)}
HAIR = 1e-6  # Degrees: 11 cm at the equator.
REACH = 300 / 6371  # The picture is blank more than 300 km from a float.


def lattice(longitudes: Table) -> Table:
    """Longitude varies fastest, as on a grid."""
    return np.stack(np.meshgrid(longitudes, LATITUDES), axis=-1).reshape(-1, 2)


def drift(places: Table) -> Table:
    """A trend in latitude alone. A polynomial in longitude would bring a seam of its own."""
    return np.vander(np.sin(np.radians(places[:, 1])), 3, increasing=True).astype(float)


def on_sphere(places: Table) -> Table:
    lon, lat = np.radians(places[:, :2]).T
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def krige(study: Study, step: str, targets: str, longitudes: Table) -> Table:
    """The mean, with a row per latitude."""
    study.keep(f"{step}_drift", drift(lattice(longitudes)))
    trend = f"--drift {step}_drift.npy --site-drift drift.npy"
    study.run(step, f"krige {DATA} {study.fitted('fit')} {trend} {targets}")
    return study.result(step, "mean").reshape(len(LATITUDES), -1)


def draw(study: Study, floats: Table) -> None:
    mean = krige(study, "map", GRID, LONGITUDES)
    distance, _ = KDTree(on_sphere(floats)).query(on_sphere(lattice(LONGITUDES)))
    shown = np.where(np.reshape(distance, mean.shape) < REACH, mean, np.nan)
    figure = Figure(figsize=(10, 4.4), layout="constrained")
    panel = figure.subplots()
    # Turned so that both seams lie within the picture.
    turned = np.roll(shown, -120, axis=1)
    image = panel.imshow(turned, origin="lower", extent=(-60, 300, -80, 80), cmap="RdYlBu_r")
    panel.set(title="Temperature at 100 dbar, 2016", xlabel=CREDIT, facecolor="0.85")
    panel.set_xticks([-60, 20, 100, 180, 260], ["60°W", "20°E", "100°E", "180°", "100°W"])
    figure.colorbar(image, label="°C", shrink=0.85)
    figure.savefig(study.folder / "argo.png", dpi=85)
    print(f"wrote {study.folder / 'argo.png'}")


def check_seams(study: Study) -> None:
    mean = krige(study, "map", GRID, LONGITUDES)
    # Entry j is the step eastward from column j, and the last one wraps around.
    steps = np.sqrt(np.mean((np.roll(mean, -1, axis=1) - mean) ** 2, axis=0))
    longitudes = (np.array(list(SEAMS.values())) + np.array([-HAIR, HAIR])).ravel()
    study.keep("sides", lattice(longitudes))
    sides = krige(study, "seams", "--points sides.npy", longitudes)
    jumps = np.abs(sides[:, ::2] - sides[:, 1::2]).max(axis=0)
    print(f"RMS step between columns: {steps.min():.3f} to {steps.max():.3f} °C")
    for seam, jump in zip(SEAMS, jumps, strict=True):
        step = steps[np.searchsorted(LONGITUDES, seam) - 1]
        print(f"at {seam}°: RMS step {step:.3f} °C, largest jump {jump:.1e} °C")
    # Each side may be off by the tolerance of kriging.
    if not jumps.max() <= 2e-4 * mean.std():
        raise SystemExit("the map has a seam")


def main() -> None:
    options = parse_options(
        "Fit and map Argo temperatures on the sphere.", "argo2016.csv", ["fit", "map", "seams"]
    )
    study = Study(options.bin, options.out)
    floats = read_table(options.data, options.every)[:, [0, 1, 3]]
    study.keep("floats", floats)
    study.keep("drift", drift(floats))
    if "fit" in options.steps:
        study.run("fit", f"fit {DATA} --drift drift.npy --kernel {KERNEL} --noise 1")
    if "map" in options.steps:
        draw(study, floats)
    if "seams" in options.steps:
        check_seams(study)


if __name__ == "__main__":
    main()
