"""The description of Q that goes into every request."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self, TypedDict

from numpy.typing import ArrayLike

from hcov._arrays import MatrixLike, field, number, table, vector
from hcov._encoder import Dense, Encoder
from hcov._enums import METHODS
from hcov._errors import require
from hcov._grid import Grid, encode_grid
from hcov._route import route_of, route_of_published
from hcov.kernels import Kernel
from hcov.v1 import model_pb2


class Factors(TypedDict, total=False):
    """What turns a covariance in space into Q."""

    scale: ArrayLike | None
    times: ArrayLike | None
    time_kernel: Kernel | str | None
    time_covariance: "MatrixLike | None"


def as_kernel(kernel: Kernel | str) -> Kernel:
    return kernel if isinstance(kernel, Kernel) else Kernel(kernel)


def square(name: str, value: object) -> Dense:
    matrix = table(name, value)
    require(matrix.shape == (len(matrix),) * 2, f"{name}: shape {matrix.shape}; it must be square")
    return Dense(matrix)


@dataclass(frozen=True)
class Model:
    space_shape: tuple[int, ...]
    method: str
    tolerance: float | None
    name: str = ""  # Of a published model, whose other fields only describe it.
    grid: Grid | None = None
    points: Dense | None = None
    lonlat: bool = False
    kernel: Kernel | None = None
    covariance: Dense | None = None
    scale: Dense | None = None
    time_count: int = 0
    times: Dense | None = None
    time_kernel: Kernel | None = None
    time_covariance: Dense | None = None

    def __post_init__(self) -> None:
        METHODS.encode(self.method)
        if self.tolerance is not None:
            object.__setattr__(self, "tolerance", number("tolerance", self.tolerance))

    @property
    def field_shape(self) -> tuple[int, ...]:
        return (self.time_count, *self.space_shape) if self.time_count else self.space_shape

    @property
    def unknowns(self) -> int:
        return math.prod(self.field_shape)

    @cached_property
    def route(self) -> str:
        geometry = self.grid or self.points or self.covariance
        if self.name or geometry is None:
            return route_of_published(self.name)
        places = geometry.values if isinstance(geometry, Dense) else geometry
        return route_of(places, str(self.kernel or ""))

    def with_factors(self, factors: Factors) -> Self:
        if unknown := factors.keys() - Factors.__annotations__.keys():
            raise TypeError(f"Covariance got an unexpected keyword argument {min(unknown)!r}")
        model = self
        times, kernel = factors.get("times"), factors.get("time_kernel")
        matrix = factors.get("time_covariance")
        require(
            (kernel is None) if matrix is not None else (times is None) == (kernel is None),
            "times: a space-time prior needs times and a time_kernel, or else a time_covariance",
        )
        if times is not None:
            copy = Dense(vector("times", times))
            require(copy.shape[0], "times: none; there must be at least one")
            model = replace(model, times=copy, time_count=copy.shape[0])
        if kernel is not None:
            model = replace(model, time_kernel=as_kernel(kernel))
        if matrix is not None:
            copy = square("time_covariance", matrix)
            require(copy.shape[0], "time_covariance: empty; there must be at least one time")
            model = replace(model, time_covariance=copy, time_count=copy.shape[0])
        if (scale := factors.get("scale")) is not None:
            model = replace(model, scale=Dense(field("scale", scale, model.field_shape)))
        return model

    def encode(self, encoder: Encoder) -> model_pb2.Model:
        encoder.route = encoder.route or self.route
        method = METHODS.encode(self.method)
        if self.name:
            return model_pb2.Model(name=self.name, method=method, tolerance=self.tolerance)
        geometry = model_pb2.Geometry(
            points=encoder.array(self.points),
            grid=encode_grid(self.grid) if self.grid else None,
            lonlat=self.lonlat,
        )
        time = model_pb2.TimeFactor(
            times=encoder.array(self.times),
            kernel=str(self.time_kernel or ""),
            covariance=encoder.array(self.time_covariance),
        )
        return model_pb2.Model(
            geometry=None if self.covariance else geometry,
            kernel=str(self.kernel or ""),
            covariance=encoder.array(self.covariance),
            scale=encoder.array(self.scale),
            time=time if self.time_count else None,
            method=method,
            tolerance=self.tolerance,
        )
