import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

from tests.cli import dense

LOWEST, HIGHEST = (0x44, 0x01, 0x54), (0xFD, 0xE7, 0x25)


@pytest.fixture
def draw(hcov):
    """The picture of `values`, which a nugget kernel passes through unchanged."""

    def run(geometry, values, option="--plot"):
        np.save("x.npy", values)
        hcov(f"matvec {geometry} --kernel nugget --x x.npy {option}")
        return np.asarray(Image.open("out/y.png").convert("RGB"))

    return run


def largest_patch(image, colour):
    labels, count = ndimage.label((image == colour).all(axis=2))
    assert count > 0
    return ndimage.find_objects(labels)[np.bincount(labels.ravel())[1:].argmax()]


@pytest.mark.parametrize("option", ["--plot", "--plot-depth"])
def test_map_has_true_aspect_and_orientation(draw, option):
    image = draw("--grid 0:8:2,0:2:2", [0, 1, 0, 0], option)
    rows, columns = largest_patch(image, HIGHEST)
    all_rows, all_columns = largest_patch(image, LOWEST)
    assert (columns.stop - columns.start) / (rows.stop - rows.start) == pytest.approx(4, rel=0.02)
    assert columns.stop == all_columns.stop
    assert columns.start > all_columns.start
    assert (rows.start == all_rows.start) == (option == "--plot-depth")


def test_points_are_drawn_where_they_are(draw):
    np.save("points.npy", [[0, 0], [10, 5], [3, 4]])
    image = draw("--points points.npy", [0, 1, 0.5])
    (low_y, low_x), (high_y, high_x) = (largest_patch(image, c) for c in (LOWEST, HIGHEST))
    assert (high_x.start - low_x.start) / (low_y.start - high_y.start) == pytest.approx(2, rel=0.02)


def test_slices_show_each_cell_across_each_axis(draw):
    values = np.zeros(27)
    values[2 + 3 * 1] = 1
    image = draw("--grid 0:3:3,0:3:3,0:3:3", values)
    cells = ndimage.binary_erosion((image == HIGHEST).all(axis=2), iterations=20)
    centres = ndimage.center_of_mass(cells, ndimage.label(cells)[0], [1, 2, 3])
    assert ndimage.label(cells)[1] == 3
    # The first slice of z, the second of y and the third of x.
    assert [int(3 * x / image.shape[1]) for _, x in centres] == [0, 1, 2]


def test_curve_rises_with_its_values(draw):
    image = draw("--grid 0:1:500", np.arange(500))
    rows, columns = np.nonzero((image == (44, 98, 160)).all(axis=2))
    assert np.corrcoef(rows, columns)[0, 1] < -0.99


@pytest.mark.parametrize(
    "axes",
    [[(0, 1, 1)], [(0, 1e6, 30), (0, 1e-6, 2)], [(5e5, 500010, 2), (0, 1, 1), (0, 5, 4)]],
    ids=["one cell", "thin", "far from the origin"],
)
@pytest.mark.parametrize("scattered", [False, True])
def test_constant_fields_on_awkward_shapes(draw, axes, scattered):
    points = dense.centres(axes)
    np.save("points.npy", points)
    geometry = "--points points.npy" if scattered else dense.grid_option(axes)
    image = draw(geometry, np.ones(len(points)))
    assert 200 < min(image.shape[:2]) <= max(image.shape[:2]) < 2000
    assert np.ptp(image, axis=2).max() > 80  # Something is drawn in colour.


@pytest.mark.parametrize("spike", [1, 1e5])
def test_a_spike_leaves_the_map_readable(draw, spike):
    values = np.repeat([1.0, 2.0], 450)
    values[0] = spike
    image = draw("--grid 0:1:30,0:1:30", values)
    for colour in (LOWEST, HIGHEST):
        assert (image == colour).all(axis=2).mean() > 0.25


def test_zero_is_pale_in_a_signed_field(draw):
    image = draw("--grid 0:3:3,0:1:1", [-1, 0, 4]).astype(int)
    below, zero, above = (image[150, int(share * image.shape[1])] for share in (0.2, 0.5, 0.75))
    assert zero.min() > 220
    assert below[2] > below[0] + 30
    assert above[0] > above[2] + 30


def test_the_deviation_is_the_root_of_the_variance(hcov):
    np.save("h.npy", np.eye(3))
    np.save("y.npy", [1, 2, 3])
    # The posterior deviations are 0.1, 0.3 and 0.5, so the second has the middle colour.
    variance = np.array([0.01, 0.09, 0.25])
    np.save("r.npy", variance / (1 - variance))
    hcov(
        "invert --grid 0:3:3,0:1:1 --kernel nugget --operator h.npy --obs y.npy --noise r.npy "
        "--drift none --variance --plot"
    )
    image = np.asarray(Image.open("out/sd.png").convert("RGB"))
    assert (image == (0xB5, 0x36, 0x7A)).all(axis=2).mean() > 0.1


def test_sources_and_receivers_are_marked(hcov):
    np.save("rays.npy", [[1, 1, 3, 1], [1, 1, 3, 3]])
    hcov("rays --grid 0:4:8,0:4:8 --rays rays.npy --plot")
    image = np.asarray(Image.open("out/coverage.png").convert("RGB"))
    assert ndimage.label((image[100:-100, 150:-150] == 255).all(axis=2))[1] == 3
