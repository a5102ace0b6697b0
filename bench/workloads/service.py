"""S1: warm products over loopback, from one client and from 16, and small ones during a build."""

from collections.abc import Iterator

from bench.measure import Cost, Setup, measure, serve
from bench.report import Row

POINTS = 10**6
TOLERANCE = 1e-6

# The driver's name for each figure, its label, and the figure that it is compared with.
FIGURES = [
    ("library", "library, warm product", None),
    ("one", "hcov, warm product", "library"),
    ("many", "hcov, 16 clients, per product", "one"),
    ("idle", "hcov, small product, p99", None),
    ("building", "hcov, the same during a build", "idle"),
]


def run(setup: Setup) -> Iterator[Row]:
    size = round(setup.fraction * POINTS)
    results = setup.scratch / "service.txt"
    with serve(setup) as server:
        driver = measure([setup.programs / "service_bench", server.address, str(size), results])
        server_bytes = server.peak_bytes()

    costs, errors = {}, {}
    for name, seconds, error in map(str.split, results.read_text().splitlines()):
        costs[name] = Cost(float(seconds), driver.peak_bytes if name == "library" else server_bytes)
        errors[name] = float(error)
    for name, label, peer in FIGURES:
        compared = costs[peer] if peer else None
        yield Row(label, costs[name], compared, {"product": errors[name]}, TOLERANCE)
