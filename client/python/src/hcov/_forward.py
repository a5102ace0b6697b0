"""Runs the user's forward model when the server asks."""

import traceback
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from hcov._arrays import Floats, is_sparse, real_array, require_real, table
from hcov._errors import InternalError, InvalidArgumentError, require
from hcov.v1 import nonlinear_pb2 as wire

Map: TypeAlias = Callable[[Callable[[Floats], Any], list[Floats]], Iterable[Any]]

_CHUNK_VALUES = 1 << 17
_DATA_TAG = wire.InvertNonlinearRequest.DATA_FIELD_NUMBER << 3 | 2


@dataclass
class _Failure:
    trace: str
    error: Exception | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return _Failure, (self.trace,)  # Not every exception survives pickling.


@dataclass(frozen=True)
class _Guarded:
    """A run that raises must not end the others of its `map`."""

    forward: Callable[[Floats], Any]

    def __call__(self, field: Floats) -> Any:
        try:
            return self.forward(field)
        except Exception as error:
            return _Failure(traceback.format_exc(), error)


def _data_message(values: Any) -> bytes:
    """Serialized by hand, which saves two copies of a Jacobian."""
    prefix, size = bytearray([_DATA_TAG]), values.nbytes
    while size > 127:
        prefix.append(size & 127 | 128)
        size >>= 7
    return b"".join((prefix, bytes([size]), values.data))


def _chunks(array: Any, dtype: str = "<f8") -> Iterator[bytes]:
    """A vector, or a matrix by rows, converted only a piece at a time."""
    rows = array.reshape(-1, 1) if array.ndim == 1 or array.flags.c_contiguous else array
    step = max(_CHUNK_VALUES // max(rows.shape[1], 1), 1)
    for first in range(0, len(rows), step):
        flat = np.ascontiguousarray(rows[first : first + step], dtype).reshape(-1)
        for begin in range(0, len(flat), _CHUNK_VALUES):
            yield _data_message(flat[begin : begin + _CHUNK_VALUES])


def _header(form: Any, shape: tuple[int, ...] = (0, 0), entries: int = 0) -> bytes:
    reply = wire.ModelReply(form=form, rows=shape[0], columns=shape[1], entries=entries)
    return wire.InvertNonlinearRequest(reply=reply).SerializeToString()


def _dense_reply(matrix: Any) -> Iterator[bytes]:
    by_columns = matrix.flags.f_contiguous and not matrix.flags.c_contiguous
    form = wire.REPLY_FORM_UNSPECIFIED if by_columns else wire.REPLY_FORM_ROW_MAJOR
    yield _header(form, matrix.shape)
    yield from _chunks(matrix.T if by_columns else matrix)


def _sparse_reply(rows: Any) -> Iterator[bytes]:
    yield _header(wire.REPLY_FORM_SPARSE, rows.shape, rows.nnz)
    yield from _chunks(rows.indptr, "<i8")
    yield from _chunks(rows.indices[: rows.nnz], "<i8")
    yield from _chunks(rows.data[: rows.nnz])


class Respondent:
    """The user's side of a nonlinear inversion. `operator` is a fixed H."""

    def __init__(
        self,
        shape: tuple[int, int],
        forward: Callable[[Floats], Any] | None = None,
        jacobian: Callable[[Floats], Any] | None = None,
        spread: Map | None = None,
        operator: Any = None,
    ) -> None:
        self._shape = shape
        self._forward = forward
        self._jacobian = jacobian
        self._map: Map = spread or map
        self._operator = operator
        self._has_run = False
        self.last_trace = ""  # Of the last batch of runs, if one of them raised.

    @property
    def kind(self) -> Any:
        if self._forward is not None:
            return wire.CLIENT_MODEL_JACOBIAN if self._jacobian else wire.CLIENT_MODEL_SIMULATOR
        if self._operator is None:
            return wire.CLIENT_MODEL_UNSPECIFIED
        return wire.CLIENT_MODEL_LINEAR

    def answer(self, question: int, operand: Floats) -> Iterable[bytes]:
        """The user's code runs now. Only the sending is left to whoever reads the result."""
        columns = [column.copy() for column in operand.T]
        if question == wire.QUESTION_RUN and self._forward is not None:
            return _dense_reply(self._run(self._forward, columns))
        if question == wire.QUESTION_JACOBIAN and self._jacobian is not None:
            return self._encode(self._jacobian(columns[0]))
        if question in (wire.QUESTION_PRODUCT, wire.QUESTION_TRANSPOSED_PRODUCT):
            return _dense_reply(self._multiply(question == wire.QUESTION_PRODUCT, columns))
        raise InternalError("the server asked a question that this client does not know")

    def _run(self, forward: Callable[[Floats], Any], fields: list[Floats]) -> Floats:
        is_start, self._has_run, self.last_trace = not self._has_run, True, ""
        predicted = np.full((self._shape[0], len(fields)), np.nan, order="F")
        count = 0
        for count, given in enumerate(self._map(_Guarded(forward), fields), 1):
            # Dask's map gives futures.
            result = given.result() if callable(getattr(given, "result", None)) else given
            if isinstance(result, _Failure):
                self.last_trace = result.trace
                if is_start:
                    message = f"forward: it raised at the start:\n{result.trace}"
                    raise InvalidArgumentError(message) from result.error
                continue
            require(result is not None, "forward: it returned None; return the predicted data")
            values = real_array("forward", result)
            require(
                values.size == len(predicted) == max(values.shape, default=1),
                f"forward: it returned shape {values.shape}; it must return a vector with one "
                f"value per observation, {len(predicted)}",
            )
            predicted[:, min(count, len(fields)) - 1] = values.reshape(-1)
        require(count == len(fields), f"map: it gave {count} results for {len(fields)} fields")
        return predicted

    def _encode(self, given: Any) -> Iterable[bytes]:
        require(given is not None, "jacobian: it returned None; return a matrix")
        is_plain = type(given) is np.ndarray and given.dtype.kind == "f" and given.ndim == 2
        if not (is_plain or is_sparse(given) or isinstance(given, LinearOperator)):
            given = np.atleast_2d(table("jacobian", given))
        require(
            given.shape == self._shape,
            f"jacobian: it returned shape {given.shape}; it must have a row per observation and a "
            f"column per unknown, {self._shape}",
        )
        if isinstance(given, LinearOperator):
            self._operator = given
            return [_header(wire.REPLY_FORM_PRODUCTS)]
        require_real("jacobian", given.dtype)
        return _sparse_reply(sparse.csr_array(given)) if is_sparse(given) else _dense_reply(given)

    def _multiply(self, is_forward: bool, columns: list[Floats]) -> Floats:
        name = "jacobian" if self._jacobian else "operator"
        apply = self._operator.matvec if is_forward else self._operator.rmatvec
        product = np.empty((self._shape[0 if is_forward else 1], len(columns)), order="F")
        try:
            for number, column in enumerate(columns):
                product[:, number] = real_array(name, apply(column))
        except NotImplementedError as error:
            message = f"{name}: the LinearOperator needs both matvec and rmatvec"
            raise InvalidArgumentError(message) from error
        return product
