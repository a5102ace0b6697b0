"""The covariance matrix Q, as a SciPy operator."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self, Unpack

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from hcov._arrays import Floats, MatrixLike, field, number, places, table, whole_number
from hcov._client import Client, chosen_or_default
from hcov._draws import Seed, encode_draws
from hcov._encoder import Dense, Encoder, checked_name, copy_matrix
from hcov._enums import SOLVERS
from hcov._errors import require
from hcov._grid import Grid
from hcov._listings import decode_model
from hcov._model import Factors, Model, as_kernel, square
from hcov._reply import Reply, Report
from hcov._survey import Noise, Survey, encode_mean, encode_survey
from hcov.kernels import Kernel
from hcov.v1 import eigenmodes_pb2, operator_pb2, published_pb2, sampling_pb2, solve_pb2

if TYPE_CHECKING:
    _Operator = LinearOperator[np.float64]
else:
    _Operator = LinearOperator


@dataclass(frozen=True, eq=False)
class Eigenmodes:
    """The leading solutions of Q M φ = λ φ."""

    eigenvalues: Floats  # Descending.
    modes: Floats  # A column each, M-orthonormal.
    residuals: Floats  # Of each mode, over the largest eigenvalue.
    captured: float  # The share of `total_variance`.
    total_variance: float  # The trace of Q M.
    report: Report
    covariance: "Covariance"


class Covariance(_Operator):
    """A covariance matrix that a server builds at its first use, and keeps in its cache.

    It copies its arrays, so later changes to them have no effect.

    points: a row per point, or a `Grid`.
    lonlat: coordinates are degrees of longitude and latitude, and distance is the chord in km.
    scale: a factor s per unknown; Q becomes diag(s) Q diag(s).
    times with time_kernel, or time_covariance: Q becomes D ⊗ E, and the number of an unknown is
        time × points + point.
    method: "auto", "dense", "fft", "h2", "h", "hodlr" or "hss".
    tolerance: the error allowed in each answer. By default 1e-6, or 1e-4 for posteriors and draws.
    client: by default, whichever is the default at the time of each call.
    """

    report: Report | None
    """Of the latest call with this covariance."""

    def __init__(
        self,
        points: ArrayLike | Grid,
        kernel: Kernel | str,
        *,
        lonlat: bool = False,
        method: str = "auto",
        tolerance: float | None = None,
        client: Client | None = None,
        **factors: Unpack[Factors],
    ) -> None:
        grid, copy = None, None
        if isinstance(points, Grid):
            grid, shape = points, points.shape
        else:
            rows = places("points", points)
            copy, shape = Dense(rows[:, None] if rows.ndim == 1 else rows), (len(rows),)
        model = Model(
            shape,
            method,
            tolerance,
            grid=grid,
            points=copy,
            lonlat=bool(lonlat),
            kernel=as_kernel(kernel),
        )
        self._adopt(model.with_factors(factors), client)

    def _adopt(self, model: Model, client: Client | None) -> Self:
        require(client is None or isinstance(client, Client), "client: it must be a Client")
        super().__init__(np.dtype(np.float64), (model.unknowns,) * 2)  # type: ignore[call-arg]
        self._model = model
        self._client = client
        self.report = None
        return self

    @classmethod
    def from_matrix(
        cls,
        matrix: MatrixLike,
        *,
        tolerance: float | None = None,
        client: Client | None = None,
        **factors: Unpack[Factors],
    ) -> Self:
        """An explicit symmetric matrix, such as an empirical one."""
        copy = square("covariance", matrix)
        model = Model(copy.shape[:1], "auto", tolerance, covariance=copy)
        return object.__new__(cls)._adopt(model.with_factors(factors), client)

    @classmethod
    def published(
        cls,
        name: str,
        *,
        method: str = "auto",
        tolerance: float | None = None,
        client: Client | None = None,
    ) -> Self:
        """A model that some user has published. Its points and times stay on the server."""
        client = chosen_or_default(client)
        (reply,) = client._ask(published_pb2.ListModelsRequest(name=checked_name(name)))
        found = decode_model(reply.model)
        model = Model(
            found.grid.shape if found.grid else (found.unknowns // (found.times or 1),),
            method,
            tolerance,
            name=name,
            grid=found.grid,
            lonlat=found.lonlat,
            kernel=Kernel(found.kernel) if found.kernel else None,
            time_count=found.times,
        )
        return object.__new__(cls)._adopt(model, client)

    @property
    def kernel(self) -> Kernel | None:
        return self._model.kernel

    @property
    def grid(self) -> Grid | None:
        return self._model.grid

    @property
    def points(self) -> Floats | None:
        """Scattered points, read-only. A grid has its own."""
        return self._model.points.values if self._model.points else None

    @property
    def times(self) -> Floats | None:
        return self._model.times.values if self._model.times else None

    @property
    def lonlat(self) -> bool:
        return self._model.lonlat

    @property
    def field_shape(self) -> tuple[int, ...]:
        """What to reshape a field to, such as (points,), (ny, nx) or (times, ny, nx)."""
        return self._model.field_shape

    def _compute(self, request: Any, encoder: Encoder) -> Reply:
        """Runs a request, once it has this model."""
        request.model.CopyFrom(self._model.encode(encoder))
        reply = chosen_or_default(self._client)._compute(request, encoder)
        self.report = reply.report
        return reply

    def _matmat(self, x: object) -> Floats:
        encoder, request = Encoder(), operator_pb2.MatvecRequest()
        values = table("x", x)
        encoder.operand(values, request.x)
        return self._compute(request, encoder)["y"].reshape(values.shape)

    _matvec = _matmat

    def _adjoint(self) -> Self:
        return self

    _transpose = _adjoint

    # SciPy's own versions of the next few would drop masks and labels unseen.

    def matvec(self, x: Any) -> Any:
        return super().matvec(table("x", x))

    def matmat(self, X: Any) -> Any:
        return super().matmat(table("X", X))

    rmatvec = matvec
    rmatmat = matmat

    def dot(self, x: Any) -> Any:
        is_lazy: bool = isinstance(x, LinearOperator) or np.isscalar(x)
        return super().dot(x) if is_lazy else self._matmat(x)

    def __rmul__(self, x: Any) -> Any:
        return self.dot(x) if np.isscalar(x) else self._matmat(table("x", x).T).T

    def prepare(self, survey: Survey | None = None) -> Report:
        """Builds ahead of time what products need, or what `invert` needs for a survey."""
        encoder = Encoder()
        encoded = None if survey is None else encode_survey(encoder, survey)
        return self._compute(operator_pb2.PrepareRequest(survey=encoded), encoder).report

    def solve(self, b: MatrixLike, *, noise: MatrixLike = 0.0, solver: str = "auto") -> Floats:
        """x with (Q + noise) x = b, in the shape of b. `solver` may be "direct" or "iterative"."""
        encoder, values = Encoder(), table("b", b)
        request = solve_pb2.SolveRequest(
            noise=Noise(noise).encode(encoder), solver=SOLVERS.encode(solver)
        )
        encoder.operand(values, request.rhs)
        return self._compute(request, encoder)["x"].reshape(values.shape)

    def logdet(self, *, noise: MatrixLike = 0.0) -> float:
        """log |det(Q + noise)|. Its factorization serves later solves."""
        encoder = Encoder()
        request = solve_pb2.SolveRequest(noise=Noise(noise).encode(encoder), log_determinant=True)
        return float(self._compute(request, encoder).summary.log_determinant)

    def project(self, left: MatrixLike, right: "MatrixLike | None" = None) -> Floats:
        """The matrix A Q Bᵀ, where B is A unless given. A vector counts as one row."""
        encoder = Encoder()
        request = operator_pb2.ProjectRequest(
            left=encoder.matrix(copy_matrix("left", left)),
            right=encoder.matrix(None if right is None else copy_matrix("right", right)),
        )
        return self._compute(request, encoder)["product"]

    def sample(self, count: int = 1, *, seed: Seed = None, prior_mean: ArrayLike = 0.0) -> Floats:
        """Draws from N(prior_mean, Q), a column each. Without a seed, every call gives new ones."""
        encoder = Encoder()
        request = sampling_pb2.SampleRequest(
            draws=encode_draws("count", count, seed),
            prior_mean=encode_mean(encoder, prior_mean, self.field_shape),
        )
        return self._compute(request, encoder)["samples"]

    def eigenmodes(
        self,
        count: int | None = None,
        *,
        energy: float | None = None,
        weights: ArrayLike | None = None,
        mass: "MatrixLike | None" = None,
    ) -> Eigenmodes:
        """So many modes, or the fewest that capture the share `energy` of the variance.

        M is diag(weights), or the matrix `mass`, or else the identity.
        """
        require((count is None) != (energy is None), "count, energy: give exactly one of them")
        require(weights is None or mass is None, "weights, mass: give at most one of them")
        encoder = Encoder()
        diagonal = None if weights is None else field("weights", weights, self.field_shape)
        request = eigenmodes_pb2.EigenmodesRequest(
            count=None if count is None else whole_number("count", count, least=1),
            energy=None if energy is None else number("energy", energy),
            weights=encoder.array(diagonal),
            mass=encoder.matrix(None if mass is None else copy_matrix("mass", mass)),
        )
        reply = self._compute(request, encoder)
        return Eigenmodes(
            reply["eigenvalues"],
            reply["modes"],
            reply["residuals"],
            reply.summary.captured,
            reply.summary.total_variance,
            reply.report,
            self,
        )


def shape_of(prior: Covariance) -> tuple[int, ...]:
    """Its `field_shape`, with a clear error for anything else in its place."""
    require(
        isinstance(prior, Covariance),
        f"prior: a {type(prior).__name__}; it must be a Covariance, as in "
        "hcov.Covariance(points, kernel)",
    )
    return prior.field_shape
