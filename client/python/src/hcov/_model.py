"""The description of Q that goes into every request."""

import math
import re
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from hcov._arrays import Floats, MatrixLike, field, number, real_array, table, vector
from hcov._encoder import Dense, Encoder, Sparse
from hcov._enums import METHODS
from hcov._errors import require
from hcov._grid import Grid, Mask, encode_grid
from hcov._route import route_of, route_of_published, route_of_sparse
from hcov.kernels import Kernel
from hcov.v1 import model_pb2


class Factors(TypedDict, total=False):
    """What turns a covariance in space into Q."""

    scale: ArrayLike | None
    times: ArrayLike | None
    time_kernel: Kernel | str | None
    time_covariance: "MatrixLike | None"
    lengths: ArrayLike | None
    angles: ArrayLike | None


@dataclass(frozen=True)
class Zone:
    """The points to which a term is confined."""

    labels: Dense  # A number per point.
    key: Any  # As the user calls this zone.
    label: float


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
    sparse: Sparse | None = None
    mask: Mask | None = None  # With it, `points` are the centres of the cells that it keeps.
    # Blocks if they have names, and else terms. The geometry of a sum only describes it.
    parts: tuple["Model", ...] = ()
    part_names: tuple[str, ...] = ()
    multiple: float = 1.0
    published_terms: int = 1
    fitted: tuple[Any, ...] = ()  # FittedTerm messages, in place of a published model's values.
    lengths: Dense | None = None
    angles: Dense | None = None
    zone: Zone | None = None
    variables: tuple[str, ...] = ()  # They stand in the place of times, and B in that of D.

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

    @property
    def has_own_parts(self) -> bool:
        return bool(self.parts) and not self.name

    @property
    def leaves(self) -> list["Model"]:
        """The models without parts that it is made of. A published one counts as one."""
        if not self.has_own_parts:
            return [self]
        return [leaf for part in self.parts for leaf in part.leaves]

    def per_point(self, name: str, value: object) -> Floats:
        """A value per point. Under a mask, a map of all cells will do."""
        return self._flat(name, value, self.space_shape)

    def per_unknown(self, name: str, value: object) -> Floats:
        return self._flat(name, value, self.field_shape)

    def _flat(self, name: str, value: object, shape: tuple[int, ...]) -> Floats:
        array = real_array(name, value)
        if self.mask is None or array.size != math.prod(shape[:-1]) * self.mask.grid.size:
            return field(name, array, shape)
        whole = field(name, array, shape[:-1] + self.mask.grid.shape)
        return whole.reshape(-1, self.mask.grid.size)[:, self.mask.cells].reshape(-1)

    @cached_property
    def route(self) -> str:
        if self.has_own_parts:
            return self.parts[0].route
        if self.sparse:
            return route_of_sparse(self.sparse.shape[0])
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
        for name in ("lengths", "angles"):
            if (given := factors.get(name)) is not None:
                require(self.covariance is None, f"{name}: an explicit matrix has none")
                columns: dict[str, Any] = {name: Dense(self._columns(name, given))}
                model = replace(model, **columns)
        if (scale := factors.get("scale")) is not None:
            model = replace(model, scale=Dense(model._scale(scale)))
        return model

    def _columns(self, name: str, value: object) -> Floats:
        """A row per point, from those, from maps along a last axis, or from one row for all."""
        array, points = real_array(name, value), math.prod(self.space_shape)
        maps = [self.space_shape, *([self.mask.grid.shape] if self.mask else [])]
        if array.ndim == 0 or (array.ndim == 1 and len(array) <= 3 and len(array) != points):
            return np.tile(array, (points, 1))
        if array.ndim == 1 or array.shape in maps:
            array = array[..., None]
        return np.column_stack([self.per_point(name, own) for own in np.moveaxis(array, -1, 0)])

    def _scale(self, scale: ArrayLike) -> Floats:
        array = real_array("scale", scale)
        maps = [(math.prod(self.space_shape),), self.space_shape]
        if self.mask:
            maps.append(self.mask.grid.shape)
        if self.time_count > 1 and array.shape in maps:
            return np.tile(self.per_point("scale", array), self.time_count)
        return self.per_unknown("scale", array)

    def encode(self, encoder: Encoder) -> model_pb2.Model:
        encoder.route = encoder.route or self.route
        return self.encode_unrouted(encoder)

    def encode_unrouted(self, encoder: Encoder) -> model_pb2.Model:
        # On the wire only a part has a multiple or any of these, so an older server refuses it.
        has_geology = self.lengths or self.angles or self.zone or self.variables
        if self.multiple == 1 and (self.parts or self.name or not has_geology):
            return self._own_fields(encoder)
        return model_pb2.Model(parts=[self._as_part(encoder, "")])

    def _as_part(self, encoder: Encoder, name: str) -> model_pb2.Part:
        multiple = None if self.multiple == 1 else self.multiple
        return model_pb2.Part(model=self._own_fields(encoder), name=name, multiple=multiple)

    def _own_fields(self, encoder: Encoder) -> model_pb2.Model:
        method = METHODS.encode(self.method)
        if self.name:
            return model_pb2.Model(
                name=self.name, method=method, tolerance=self.tolerance, fitted=self.fitted
            )
        if self.parts:
            named = zip(self.parts, self.part_names or [""] * len(self.parts), strict=True)
            return model_pb2.Model(parts=[part._as_part(encoder, name) for part, name in named])
        geometry = model_pb2.Geometry(
            points=encoder.array(self.points),
            grid=encode_grid(self.grid) if self.grid else None,
            lonlat=self.lonlat,
        )
        time = model_pb2.TimeFactor(
            times=encoder.array(self.times),
            kernel=str(self.time_kernel or ""),
            covariance=encoder.array(self.time_covariance),
            variables=self.variables,
        )
        zone = None
        if self.zone:
            name = re.sub(r"[\x00-\x1f/]", "_", str(self.zone.key)).encode()[:64]
            zone = model_pb2.Zone(
                labels=encoder.array(self.zone.labels),
                label=self.zone.label,
                name=name.decode(errors="ignore"),
            )
        return model_pb2.Model(
            geometry=None if self.covariance or self.sparse else geometry,
            sparse_covariance=encoder.sparse(self.sparse) if self.sparse else None,
            kernel=str(self.kernel or ""),
            covariance=encoder.array(self.covariance),
            scale=encoder.array(self.scale),
            lengths=encoder.array(self.lengths),
            angles=encoder.array(self.angles),
            zone=zone,
            time=time if self.time_count else None,
            method=method,
            tolerance=self.tolerance,
        )
