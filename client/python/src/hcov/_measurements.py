"""H: what the observations measure."""

from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from hcov._arrays import Floats, MatrixLike, places, real_array, table, vector
from hcov._client import Client, chosen_or_default
from hcov._encoder import Dense, Encoder, Sparse, checked_name, copy_matrix
from hcov._errors import InvalidArgumentError, require
from hcov._grid import Grid, encode_grid
from hcov._model import Model
from hcov._parts import Part, chosen_parts
from hcov._zones import numbered
from hcov.v1 import model_pb2, survey_pb2


class Rays:
    """Straight rays through a grid: a row each, with coordinates of source, then receiver."""

    def __init__(self, endpoints: ArrayLike) -> None:
        self._endpoints = Dense(np.atleast_2d(table("rays", endpoints)))

    def matrix(self, grid: Grid, *, client: Client | None = None) -> Any:
        """H as a SciPy sparse array: the length of each ray in each cell."""
        require(isinstance(grid, Grid), f"grid: a {type(grid).__name__}; it must be a Grid")
        encoder = Encoder()
        request = survey_pb2.TraceRaysRequest(
            model=model_pb2.Model(geometry=model_pb2.Geometry(grid=encode_grid(grid))),
            rays=encoder.array(self._endpoints),
        )
        entries = chosen_or_default(client)._compute(request, encoder)["entries"]
        rays, cells = entries[:, :2].T.astype(np.int64)
        return sparse.csr_array(
            (entries[:, 2], (rays, cells)), (self._endpoints.shape[0], grid.size)
        )


class Sites:
    """The field's exact values at these places, a row each, which need not be unknowns.

    Where the prior's scale, the drift or the prior mean is an array, give it at the sites too.

    times: one per site, under a space-time prior. They may also be a last column of coordinates.
    zones, lengths, angles: by default, those of the nearest of the prior's points.
    """

    def __init__(
        self,
        coordinates: ArrayLike,
        *,
        scale: ArrayLike | None = None,
        drift: ArrayLike | None = None,
        prior_mean: ArrayLike | None = None,
        times: ArrayLike | None = None,
        zones: ArrayLike | None = None,
        lengths: ArrayLike | None = None,
        angles: ArrayLike | None = None,
    ) -> None:
        rows = places("sites", coordinates)
        if times is not None:
            column = vector("site_times", times)
            require(
                len(column) == len(rows), f"site_times: {len(column)} values, for {len(rows)} sites"
            )
            rows = np.column_stack([rows, column])
        given = {
            "scale": scale,
            "drift": drift,
            "prior_mean": prior_mean,
            "lengths": lengths,
            "angles": angles,
        }
        self._arrays = {"sites": Dense(rows)} | {
            f"site_{name}": Dense(table(f"site_{name}", value))
            for name, value in given.items()
            if value is not None
        }
        if zones is not None:
            self._arrays["site_zones"] = Dense(numbered("site_zones", zones))


_Given: TypeAlias = "MatrixLike | LinearOperator[Any] | Rays | Sites"
Measurement: TypeAlias = "_Given | Mapping[str, _Given]"
_Piece: TypeAlias = "Rays | Sites | Dense | Sparse | LinearOperator[Any]"


def _copy(name: str, given: object) -> _Piece:
    # A Covariance is a LinearOperator too, but as H it is far more likely a slip.
    require(not hasattr(given, "_model"), f"{name}: a Covariance; it must be H, such as a matrix")
    return given if isinstance(given, Rays | Sites | LinearOperator) else copy_matrix(name, given)


def _fields(encoder: Encoder, piece: _Piece) -> dict[str, Any]:
    if isinstance(piece, Sites):
        return {name: encoder.array(array) for name, array in piece._arrays.items()}
    if isinstance(piece, Rays):
        return {"rays": encoder.array(piece._endpoints)}
    if isinstance(piece, LinearOperator):
        raise InvalidArgumentError(
            "measurement: a LinearOperator; only invert takes one, and in a survey of its own"
        )
    return {"matrix": encoder.matrix(piece)}


class Measured:
    """A copy of H, by part. The name "" stands for all unknowns."""

    def __init__(self, measurement: Measurement) -> None:
        if isinstance(measurement, Mapping) and not sparse.issparse(measurement):
            require(measurement, "measurement: no parts; give H for at least one")
            self._pieces = {
                checked_name(name, "part"): _copy(f"measurement: part {name!r}", piece)
                for name, piece in measurement.items()
            }
        else:
            self._pieces = {"": _copy("measurement", measurement)}

    @property
    def rows(self) -> int:
        piece = next(iter(self._pieces.values()))
        if isinstance(piece, Sites):
            return int(piece._arrays["sites"].shape[0])
        return int((piece._endpoints if isinstance(piece, Rays) else piece).shape[0])

    @property
    def is_matrix_free(self) -> bool:
        return any(isinstance(piece, LinearOperator) for piece in self._pieces.values())

    def as_operator(self, model: Model) -> Any:
        """All of H, from the products of its pieces."""
        parts = {"": Part(model, slice(None))}
        if "" not in self._pieces:
            parts = chosen_parts("measurement", model, self._pieces)
        pieces: list[tuple[slice, Any]] = []
        for name, part in parts.items():
            piece, field = self._pieces[name], f"part {name!r}" if name else "measurement"
            if isinstance(piece, Rays | Sites):
                raise InvalidArgumentError(f"{field}: beside a LinearOperator it must be a matrix")
            shape = (self.rows, part.model.unknowns)
            require(piece.shape == shape, f"{field}: shape {piece.shape}; it must be {shape}")
            own = piece if isinstance(piece, LinearOperator) else aslinearoperator(piece.values)
            pieces.append((part.rows, own))

        def transposed(data: Floats) -> Floats:
            field = np.zeros(model.unknowns)
            for rows, own in pieces:
                field[rows] = real_array("operator", own.rmatvec(data))
            return field

        return SimpleNamespace(
            matvec=lambda field: sum(own.matvec(field[rows]) for rows, own in pieces),
            rmatvec=transposed,
        )

    def encode(self, encoder: Encoder) -> survey_pb2.Survey:
        whole = self._pieces.get("")
        if whole is None or isinstance(whole, Sites):
            return survey_pb2.Survey(joint=[self.encode_joint(encoder)])
        return survey_pb2.Survey(**_fields(encoder, whole))

    def encode_joint(self, encoder: Encoder) -> survey_pb2.JointSurvey:
        return survey_pb2.JointSurvey(
            measurements=[
                survey_pb2.Measurement(part=name, **_fields(encoder, piece))
                for name, piece in self._pieces.items()
            ]
        )
