"""The workloads, one module each."""

from collections.abc import Callable, Iterator

from bench.measure import Setup
from bench.report import Row
from bench.workloads import w1_grid_inversion, w2_scattered_inversion

WORKLOADS: dict[str, Callable[[Setup], Iterator[Row]]] = {
    "W1": w1_grid_inversion.run,
    "W2": w2_scattered_inversion.run,
}
