"""Zones, each with a kernel of its own."""

import hashlib
import numbers
from collections.abc import Callable, Container, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from hcov._arrays import Floats, real_array
from hcov._encoder import Dense
from hcov._errors import InvalidArgumentError, require
from hcov._labels import refuse_labelled
from hcov._model import Model, Zone, as_kernel
from hcov._parts import sum_of


def _number_of(key: object) -> float:
    """A name has the same number in every model and client, as model.proto defines it."""
    if isinstance(key, numbers.Real):
        return float(key)
    text = key if isinstance(key, bytes) else str(key).encode()
    return float(int(hashlib.sha256(text).hexdigest()[:12], 16))


def numbered(
    name: str,
    labels: Any,
    known: Container[Any] | None = None,
    flat: Callable[[str, object], Floats] = real_array,
) -> Floats:
    """The number of each label. `flat` picks and orders them."""
    refuse_labelled(name, labels)
    given = np.ma.asarray(labels)
    if given.dtype.kind in "biuf":
        found, places = np.unique(real_array(name, given), return_inverse=True)
        keys = found.tolist()
    else:
        seen: dict[Any, int] = {}
        places = np.array([seen.setdefault(key, len(seen)) for key in given.ravel().tolist()])
        keys = list(seen)
    rows = flat(name, places.reshape(given.shape)).astype(int)
    is_unknown = np.array([known is not None and key not in known for key in keys], bool)
    for row in np.flatnonzero(is_unknown[rows])[:1]:
        key = keys[rows[row]]
        shown = f"{key:g}" if isinstance(key, float) else repr(key)
        raise InvalidArgumentError(
            f"{name}: {shown} in row {row + 1}, a zone without a kernel; give each zone one"
        )
    return np.asarray(np.take([_number_of(key) for key in keys], rows))


def zoned(model: Model, kernels: Any, labels: Any) -> Model:
    """The sum of a term for each zone."""
    require(
        isinstance(kernels, Mapping) and kernels and labels is not None,
        'zones: give a label per point, and a kernel for each, as in {"sand": k1, "till": k2}',
    )
    copy = Dense(numbered("zones", labels, kernels, model.per_point))
    return sum_of(
        *(
            replace(model, kernel=as_kernel(kernel), zone=Zone(copy, key, _number_of(key)))
            for key, kernel in kernels.items()
        )
    )
