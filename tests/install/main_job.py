"""An inversion from Python and from the command line, with netCDF, against dense algebra.

It runs in the current folder, and needs nothing but what pip installs with the wheels.
"""

import subprocess

import numpy as np
from scipy.io import netcdf_file
from scipy.spatial.distance import cdist

import hcov

KERNEL = "exponential(length=10)"

rng, grid = np.random.default_rng(0), hcov.Grid((0, 70, 70), (0, 40, 40))
h, y = rng.uniform(size=(30, grid.size)) ** 8, rng.normal(size=30)
q = np.exp(-cdist(grid.points, grid.points) / 10)
gain = np.linalg.solve(h @ q @ h.T + np.eye(30), h @ q).T
exact = {"mean": gain @ y, "variance": 1 - np.sum(gain * (q @ h.T), axis=1)}

prior = hcov.Covariance(grid.points, KERNEL, method="h2")
posterior = hcov.invert(prior, hcov.Survey(h, noise=1, drift="none"), y, variance=True)

np.save("h.npy", h)
with netcdf_file("y.nc", "w") as file:
    file.createDimension("row", 30)
    file.createVariable("y", "d", ["row"])[:] = y
line = f"hcov invert --grid 0:70:70,0:40:40 --kernel {KERNEL} --operator h.npy --obs y.nc --noise 1"
subprocess.run(
    f"{line} --drift none --variance --plot --format netcdf --out out".split(), check=True
)

subprocess.run(f"{line} --format geotiff --out out".split(), check=True)

for name, values in exact.items():
    with netcdf_file(f"out/{name}.nc", mmap=False) as file:
        for found in (getattr(posterior, name), file.variables[name][:].ravel()):
            assert np.linalg.norm(found - values) <= 1e-4 * np.linalg.norm(values), name
print("The main job is right, with", hcov.__file__)
