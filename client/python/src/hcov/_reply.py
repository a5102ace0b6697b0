"""Gathers the events that a computing RPC streams."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from hcov._arrays import Floats
from hcov._enums import CACHE_OUTCOMES, METHODS, SOLVERS
from hcov._errors import InternalError
from hcov._explain import Plan
from hcov.v1 import array_pb2, inversion_pb2, solve_pb2


@dataclass(frozen=True)
class Report:
    """How an answer was reached. The last five fields are None where they do not apply."""

    method: str
    cache: str  # "built", "memory" or "disk".
    bytes: int  # Held by the cache entries behind the answer.
    error_estimate: float  # In the sense of the tolerance.
    warnings: tuple[str, ...]
    build_seconds: float
    compute_seconds: float
    solver: str | None = None
    iterations: int | None = None
    preconditioner: str | None = None
    residual: float | None = None
    sampling_error: float | None = None  # Of a variance that was estimated from draws.


class _Assembler:
    def __init__(self, shape: tuple[int, ...]) -> None:
        self._shape = shape
        self._flat = np.empty(math.prod(shape))
        self._filled = 0

    def add(self, data: bytes) -> None:
        end = self._filled + len(data) // 8
        if len(data) % 8 or end > self._flat.size:
            raise InternalError("the server sent more of a result than its shape holds")
        self._flat[self._filled : end] = np.frombuffer(data, "<f8")
        self._filled = end

    def whole(self) -> Floats:
        if self._filled != self._flat.size:
            raise InternalError("the server sent only part of a result")
        return self._flat.reshape(self._shape, order="F")


class Reply:
    """The results by the names of their events, such as "mean" or "aggregate.mean"."""

    def __init__(self) -> None:
        self._arrays: dict[str, _Assembler] = {}
        self._messages: dict[str, Any] = {}

    def append(self, event: Any) -> None:
        name = event.WhichOneof("event")
        if name is None:  # From a newer server.
            return
        content = getattr(event, name)
        if name == "aggregate" and (part := content.WhichOneof("result")):
            name, content = f"aggregate.{part}", getattr(content, part)
        if isinstance(content, array_pb2.ArrayChunk):
            if name not in self._arrays:
                self._arrays[name] = _Assembler(tuple(content.shape))
            self._arrays[name].add(content.data)
        else:
            self._messages[name] = content

    def __getitem__(self, name: str) -> Floats:
        if name not in self._arrays:
            raise InternalError(f"the server sent no {name}")
        return self._arrays[name].whole()

    def get(self, name: str) -> Floats | None:
        return self[name] if name in self._arrays else None

    def pop(self, name: str) -> Floats:
        """Makes room for the next result of this name."""
        whole = self[name]
        del self._arrays[name]
        return whole

    def _message(self, name: str) -> Any:
        if name not in self._messages:
            raise InternalError(f"the server sent no {name}")
        return self._messages[name]

    @property
    def summary(self) -> Any:
        return self._message("summary")

    @property
    def outcome(self) -> Any:
        return self._message("outcome")

    @property
    def plan(self) -> Plan:
        plan = optional(self._message("report"), "plan")
        if plan is None:
            raise InternalError("the server is too old to explain; it did the work")
        return Plan(plan.route, plan.seconds, plan.bytes)

    @property
    def report(self) -> Report:
        report, summary = self._message("report"), self._messages.get("summary")
        solving: dict[str, Any] = {}
        if isinstance(summary, solve_pb2.SolveSummary | inversion_pb2.InversionSummary):
            solving.update(solver=SOLVERS.decode(summary.solver), iterations=summary.iterations)
        if isinstance(summary, solve_pb2.SolveSummary):
            residual = optional(summary, "residual")
            solving.update(preconditioner=summary.preconditioner, residual=residual)
        if isinstance(summary, inversion_pb2.InversionSummary):
            solving.update(sampling_error=optional(summary, "sampling_error"))
        return Report(
            METHODS.decode(report.method),
            CACHE_OUTCOMES.decode(report.cache),
            report.bytes,
            report.error_estimate,
            tuple(report.warnings),
            report.build_seconds,
            report.compute_seconds,
            **solving,
        )


def optional(message: Any, field: str) -> Any:
    return getattr(message, field) if message.HasField(field) else None
