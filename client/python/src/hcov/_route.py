"""Routes, which a balancer hashes to keep a model on one replica.

docs/protocol.md defines them, and the C++ client derives the same ones.
"""

import hashlib
import re

import numpy as np

from hcov._arrays import Floats
from hcov._grid import Grid

_DIGITS = 16
_SAMPLED_ROWS = 16
_SAMPLED_COLUMNS = 3
_WORD = re.compile(r"([A-Za-z_]+)\s*(=?)|((?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)")


def _route(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:_DIGITS]


def _geometry_numbers(geometry: Grid | Floats) -> list[float]:
    """Unlike an array's digest, a sample is the same in either layout."""
    if isinstance(geometry, Grid):
        return [number for axis in geometry.axes for number in axis]
    table = geometry[:, None] if geometry.ndim == 1 else geometry
    rows = np.arange(_SAMPLED_ROWS if len(table) else 0) * len(table) // _SAMPLED_ROWS
    return [*table.shape, *table[rows, :_SAMPLED_COLUMNS].ravel()]


def _kernel_words(kernel: str) -> tuple[set[str], set[float]]:
    """The families, and the numbers but for variances and the defaults 0 and 1.

    As sets, they are the same however the kernel is spelled.
    """
    families, numbers, last_name = set(), set(), ""
    for name, equals, number in _WORD.findall(kernel):
        last_name = name or last_name
        if name and not equals:
            families.add(name)
        elif number and last_name != "variance":
            numbers.add(float(number))
    return families, numbers - {0.0, 1.0}


def route_of(geometry: Grid | Floats, kernel: str) -> str:
    """`geometry` may also be an explicit covariance, with an empty kernel."""
    families, numbers = _kernel_words(kernel)
    doubles = np.array([*_geometry_numbers(geometry), *sorted(numbers)], "<f8")
    return _route(doubles.tobytes() + "".join(sorted(families)).encode())


def route_of_sparse(rows: int) -> str:
    return _route(np.array([rows], "<f8").tobytes())


def route_of_published(name: str) -> str:
    return _route(name.encode())
