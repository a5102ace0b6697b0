"""kle --mesh against a dense eigenproblem, whose mass matrix comes from quadrature."""

import math
from pathlib import Path

import meshio
import numpy as np
import pytest
import scipy.linalg
import scipy.spatial

from tests.cli import dense
from tests.programs import ROOT

KLE = "kle --kernel exponential --modes 4 --tol 1e-8 --mesh"
MESHES = ROOT / "tests/data/meshes"


def mass_by_quadrature(points, cells):
    corners = cells.shape[1]
    # The rule of degree 2 with a point near each corner.
    near = 1 / 6 if corners == 3 else (5 - 5**0.5) / 20
    shapes = np.full((corners, corners), near) + (1 - corners * near) * np.eye(corners)
    mass = np.zeros((len(points), len(points)))
    for cell in cells:
        edges = points[cell[1:]] - points[cell[0]]
        size = np.sqrt(abs(np.linalg.det(edges @ edges.T))) / math.factorial(corners - 1)
        mass[np.ix_(cell, cell)] += size / corners * shapes.T @ shapes
    return mass


def assert_modes(run, points, cells, length=1):
    mass = mass_by_quadrature(points, cells)
    q = dense.exponential(points, length)
    exact = scipy.linalg.eigh(mass @ q @ mass, mass, eigvals_only=True)[::-1][:4]
    np.testing.assert_allclose(run["eigenvalues"], exact, rtol=0, atol=1e-7 * exact[0])
    modes = run["modes"]
    np.testing.assert_allclose(modes.T @ mass @ modes, np.eye(4), atol=1e-6)
    assert dense.relative_error(q @ mass @ modes, modes * exact) < 1e-3


def random_mesh(dimension, count=40):
    points = np.random.default_rng(1).random((count, dimension))
    cells = scipy.spatial.Delaunay(points).simplices
    return np.c_[points, np.zeros((count, 3 - dimension))], cells


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("kind", ["gmsh22", "gmsh", "vtk42", "vtk"])
@pytest.mark.parametrize(("dimension", "cell"), [(2, "triangle"), (3, "tetra")])
def test_written_by_meshio(hcov, dimension, cell, kind, binary):
    points, cells = random_mesh(dimension)
    meshio.write_points_cells("m", points, [(cell, cells)], file_format=kind, binary=binary)
    assert_modes(hcov(f"{KLE} m"), points, cells)


@pytest.mark.parametrize(
    "name",
    [
        "v22.msh",
        "v22-binary.msh",
        "v41.msh",
        "v41-binary.msh",
        "v41-parametric.msh",
        "text.vtk",
        "binary.vtk",
    ],
)
def test_written_by_gmsh(hcov, name):
    """The centre of the disc's arcs is in no cell, and version 2.2 lists each cell twice."""
    mesh = meshio.read(MESHES / "disc-v41.msh")
    used, cells = np.unique(mesh.cells_dict["triangle"], return_inverse=True)
    run = hcov(f"{KLE} {MESHES}/disc-{name}")
    assert_modes(run, mesh.points[used], cells.reshape(-1, 3))
    assert "nodes in no cell were left out (1 of" in run.stderr


def test_surface_with_a_compressed_kernel(hcov):
    points, cells = random_mesh(2, 1200)
    points[:, 2] = np.sin(3 * points[:, 0])
    meshio.write_points_cells("m.vtk", points, [("line", cells[:5, :2]), ("triangle", cells)])
    run = hcov(f"{KLE} m.vtk --method h2")
    assert run.report["method"] == "h2"
    assert_modes(run, points, cells)


def test_modes_keep_their_cells(hcov):
    points, cells = random_mesh(3)
    meshio.write_points_cells("m.vtk", points, [("tetra", cells)])
    hcov(f"{KLE} m.vtk --format vtk")
    written = meshio.read("out/modes.vtk")
    np.testing.assert_array_equal(written.points, points)
    np.testing.assert_array_equal(written.cells_dict["tetra"], cells)


def test_on_the_sphere(hcov):
    points, cells = random_mesh(2)
    meshio.write_points_cells("m.vtk", 60 * points, [("triangle", cells)])
    lon, lat, _ = np.radians(60 * points).T
    positions = 6371 * np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    run = hcov(KLE.replace("exponential", "exponential(length=5000)") + " m.vtk --lonlat")
    assert_modes(run, positions, cells, 5000)


def test_polydata(hcov):
    Path("m.vtk").write_text(
        "# vtk DataFile Version 3.0\n\nASCII\nDATASET POLYDATA\nFIELD FieldData 1\nT 1 1 double\n"
        "0\nPOINTS 4 float\n0 0 0 1 0 0 0 2 0 1 1 1\nMETADATA\nINFORMATION 0\n\n"
        "POLYGONS 2 8\n3 0 1 2\n3 1 3 2\nPOINT_DATA 4\n"
    )
    points = np.array([[0.0, 0, 0], [1, 0, 0], [0, 2, 0], [1, 1, 1]])
    assert_modes(hcov(f"{KLE} m.vtk"), points, np.array([[0, 1, 2], [1, 3, 2]]))


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        ([("triangle", [[0, 1, 2]]), ("quad", [[0, 1, 2, 3]])], "cells of type 9"),
        ([("line", [[0, 1]])], "no triangles or tetrahedra"),
        ([("triangle", [[0, 1, 7]])], "has node 7"),
        ([("tetra", [[0, 1, 2, 3]])], "have no volume"),
    ],
)
def test_bad_cells(hcov, cells, words):
    meshio.write_points_cells("m.vtk", random_mesh(2)[0][:4], cells)
    assert words in hcov(f"{KLE} m.vtk", status=2).stderr


def test_bad_files(hcov):
    text = (MESHES / "disc-v41.msh").read_text()
    Path("m.msh").write_text(text[:-40])
    assert "m.msh, line" in hcov(f"{KLE} m.msh", status=2).stderr
    Path("m.msh").write_text("x,y\n1,2\n")
    assert "neither a Gmsh nor" in hcov(f"{KLE} m.msh", status=2).stderr
    assert "both given" in hcov(f"{KLE} m.msh --grid 0:1:4", status=2).stderr
