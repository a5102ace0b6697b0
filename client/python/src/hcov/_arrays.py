"""Turns what users hold into float64 arrays, and refuses whatever would change its meaning."""

import datetime
import decimal
import numbers
import operator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from hcov._errors import InvalidArgumentError, require
from hcov._labels import refuse_labelled

Floats: TypeAlias = NDArray[np.float64]
MatrixLike: TypeAlias = "ArrayLike | sparse.sparray[Any, Any] | sparse.spmatrix[Any]"

_REMEDIES = {
    "c": "complex numbers; give the real and imaginary parts separately",
    "M": "dates; convert them to numbers, as in (dates - dates[0]) / np.timedelta64(1, 'D')",
    "m": "durations; convert them to numbers, as in durations / np.timedelta64(1, 'D')",
    "U": "text; it must hold real numbers",
}


def is_sparse(value: object) -> bool:
    return sparse.issparse(value)


def require_real(name: str, dtype: np.dtype[Any]) -> None:
    cause = _REMEDIES.get(dtype.kind, f"values of type {dtype}; it must hold real numbers")
    require(dtype.kind in "biuf", f"{name}: {cause}")


def _holds_mask(value: object) -> bool:
    if not isinstance(value, list | tuple):
        return isinstance(value, np.ma.MaskedArray)
    nested = (list, tuple, np.ma.MaskedArray)
    return any(_holds_mask(item) for item in value if isinstance(item, nested))


def _from_object(name: str, item: object) -> float:
    if item is None or item is np.ma.masked or type(item).__name__ == "NAType":
        return np.nan
    if isinstance(item, datetime.date):
        raise InvalidArgumentError(f"{name}: {_REMEDIES['M']}")
    # NumPy counts its durations as integers.
    is_number = isinstance(item, numbers.Real | decimal.Decimal | np.bool_)
    if not is_number or isinstance(item, np.timedelta64):
        raise InvalidArgumentError(f"{name}: a {type(item).__name__}; it must hold real numbers")
    return float(item)  # type: ignore[arg-type]


def real_array(name: str, value: Any) -> Floats:
    """Masked entries, None and pandas' NA become NaN. The result may share memory with `value`."""
    refuse_labelled(name, value)
    if is_sparse(value):
        value = value.toarray()
    if isinstance(value, np.ma.MaskedArray):
        data = real_array(name, np.asarray(value.data))
        return np.where(np.ma.getmaskarray(value), np.nan, data)
    if _holds_mask(value):  # NumPy would drop the masks of a list's items.
        value = [real_array(name, item) for item in value]
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise InvalidArgumentError(
            f"{name}: rows of unequal length, or no array ({error})"
        ) from None
    if array.dtype.kind == "O":
        return np.array([_from_object(name, item) for item in array.flat]).reshape(array.shape)
    require_real(name, array.dtype)
    return array.astype(np.float64, copy=False)


def table(name: str, value: object) -> Floats:
    """A vector or a matrix."""
    array = real_array(name, value)
    require(array.ndim in (1, 2), f"{name}: shape {array.shape}; it must be a vector or a matrix")
    return array


def places(name: str, value: object) -> Floats:
    """A row per point."""
    # SciPy's interpolators read such a tuple as a coordinate each, and NumPy as a point each.
    require(
        not (isinstance(value, tuple) and any(getattr(item, "ndim", 0) for item in value)),
        f"{name}: a tuple of arrays; give a row per point, as np.column_stack((x, y)) does",
    )
    return table(name, value)


def vector(name: str, value: object) -> Floats:
    """A vector, which may be given as one column."""
    array = real_array(name, value)
    is_column = array.ndim == 1 or array.shape[1:] == (1,)
    require(is_column, f"{name}: shape {array.shape}; it must be a vector")
    return array.reshape(-1)


def field(name: str, value: object, shape: tuple[int, ...]) -> Floats:
    """A value per unknown, given flat or in `shape`."""
    array = real_array(name, value)
    if array.ndim < 2 or array.shape[1:] == (1,):
        return vector(name, array)
    require(array.shape == shape, f"{name}: shape {array.shape}; it must be flat, or {shape}")
    return array.reshape(-1)


def number(name: str, value: object) -> float:
    array = real_array(name, value)
    require(array.ndim == 0 and value is not None, f"{name}: it must be one number")
    return float(array)


def whole_number(name: str, value: Any, least: int = 0, bits: int = 63) -> int:
    try:
        whole = operator.index(value)
    except TypeError:
        raise InvalidArgumentError(f"{name}: {value!r}; it must be an integer") from None
    require(least <= whole < 2**bits, f"{name}: {whole}; it must be from {least} to 2^{bits} - 1")
    return whole
