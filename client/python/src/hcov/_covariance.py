"""The covariance matrix Q, as a SciPy operator."""

import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self, Unpack

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from hcov._arrays import (
    Floats,
    MatrixLike,
    is_sparse,
    number,
    places,
    real_array,
    table,
    whole_number,
)
from hcov._client import Client, chosen_or_default
from hcov._draws import Seed, encode_draws
from hcov._encoder import Dense, Encoder, Sparse, checked_name, copy_matrix
from hcov._enums import SOLVERS
from hcov._errors import InvalidArgumentError, require
from hcov._grid import Grid, Mask, decode_grid
from hcov._model import Factors, Model, as_kernel, square
from hcov._noise import Noise, NoiseLike
from hcov._notebook import Summarized
from hcov._parts import MOST_TERMS, blocks_of, parts_of, scaled, sum_of, terms_of
from hcov._reply import Reply, Report
from hcov._survey import Mean, Survey, encode_mean, encode_survey
from hcov._zones import zoned
from hcov.kernels import Kernel
from hcov.v1 import eigenmodes_pb2, operator_pb2, published_pb2, sampling_pb2, solve_pb2

if TYPE_CHECKING:
    _Operator = LinearOperator[np.float64]
else:
    _Operator = LinearOperator


@dataclass(frozen=True, eq=False)
class Eigenmodes(Summarized):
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
    mask: a value per cell of a grid; cells with 0, False or NaN hold no unknown.
    lonlat: coordinates are degrees of longitude and latitude, and distance is the chord in km.
    scale: a factor s per unknown, or per point for all times; Q becomes diag(s) Q diag(s).
    times with time_kernel, or time_covariance: Q becomes D ⊗ E, and the number of an unknown is
        time × points + point.
    lengths, angles: a row per point, if they vary. The kernel's length multiplies the lengths.
    zones: a label per point, for independent zones. The kernel is then a dict with one for each.
    method: "auto", "dense", "fft", "h2", "h", "hodlr" or "hss".
    tolerance: the error allowed in each answer. By default 1e-6, or 1e-4 for posteriors and draws.
    client: by default, whichever is the default at the time of each call.

    Sums such as Q1 + Q2, and multiples such as 3 * Q, are covariances too.
    """

    report: Report | None
    """Of the latest call with this covariance."""

    def __init__(
        self,
        points: ArrayLike | Grid,
        kernel: Kernel | str | Mapping[Any, Kernel | str],
        *,
        zones: ArrayLike | None = None,
        mask: ArrayLike | None = None,
        lonlat: bool = False,
        method: str = "auto",
        tolerance: float | None = None,
        client: Client | None = None,
        **factors: Unpack[Factors],
    ) -> None:
        grid, copy, kept = None, None, None
        if mask is not None:
            if not isinstance(points, Grid):
                raise InvalidArgumentError("mask: it needs the cells of a Grid")
            kept = Mask.of(points, mask)
            points = points.points[kept.cells]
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
            mask=kept,
            lonlat=bool(lonlat),
        ).with_factors(factors)
        if isinstance(kernel, Mapping) or zones is not None:
            self._adopt(zoned(model, kernel, zones), client)
        else:
            self._adopt(replace(model, kernel=as_kernel(kernel)), client)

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
        """An explicit symmetric matrix, such as an empirical one. A sparse one stays sparse."""
        in_space = all(value is None for name, value in factors.items() if name != "scale")
        if is_sparse(matrix) and in_space:
            rows = Sparse("covariance", matrix)
            require(len(set(rows.shape)) == 1, f"covariance: shape {rows.shape}; it must be square")
            model = Model(rows.shape[:1], "auto", tolerance, sparse=rows)
        else:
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
        model = replace(_described(reply.model, name), method=method, tolerance=tolerance)
        return object.__new__(cls)._adopt(model, client)

    @property
    def kernel(self) -> Kernel | None:
        """None for an explicit matrix, and where several priors are combined."""
        kernel, multiple = self._model.kernel, self._model.multiple
        return kernel if kernel is None or multiple == 1 else multiple * kernel

    @property
    def time_kernel(self) -> Kernel | None:
        return self._model.time_kernel

    @property
    def parts(self) -> dict[str, "Covariance"]:
        """Those of `Blocks`, or the variables of `Coregionalized`, in the order of the unknowns."""
        return {
            name: with_model(p.model, self._client) for name, p in parts_of(self._model).items()
        }

    @property
    def terms(self) -> tuple["Covariance", ...]:
        """Those of a sum. Any other covariance is its only term."""
        return tuple(with_model(term, self._client) for term in terms_of(self._model))

    @property
    def zones(self) -> dict[Any, Kernel]:
        """The kernel of each zone. Empty without zones."""
        terms = terms_of(self._model)
        return {t.zone.key: t.multiple * t.kernel for t in terms if t.zone and t.kernel}

    @property
    def coregionalization(self) -> list[tuple[Floats, Kernel]]:
        """The terms of `Coregionalized`, as it takes them. Empty for other covariances."""
        return [
            (term.multiple * term.time_covariance.values, term.kernel)
            for term in terms_of(self._model)
            if term.variables and term.time_covariance and term.kernel
        ]

    @property
    def grid(self) -> Grid | None:
        return self._model.mask.grid if self._model.mask else self._model.grid

    @property
    def points(self) -> Floats | None:
        """Scattered points, or the centres of the cells that a mask keeps; read-only."""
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

    def _compute(
        self, request: Any, encoder: Encoder, collector: Callable[[], Reply] = Reply
    ) -> Reply:
        """Runs a request, once it has this model."""
        request.model.CopyFrom(self._model.encode(encoder))
        reply = chosen_or_default(self._client)._compute(request, encoder, None, collector)
        self.report = reply.report
        return reply

    def _matmat(self, x: object) -> Floats:
        encoder, request = Encoder(), operator_pb2.MatvecRequest()
        values = table("x", x)
        encoder.operand(values, request.x)
        return self._compute(request, encoder)["y"].reshape(values.shape)

    def _matvec(self, x: Any) -> Any:
        return (
            self.matvec(x) if np.ndim(x) > 1 and x.shape[-1] == self.shape[1] else self._matmat(x)
        )

    def _adjoint(self) -> Self:
        return self

    _transpose = _adjoint

    # SciPy's own versions of the next few would drop masks and labels unseen.

    def matvec(self, x: Any) -> Any:
        """Also takes a batch of rows, of any shape, as SciPy does from version 1.18 on."""
        values = real_array("x", x)
        if values.ndim < 2 or values.shape[-1] != self.shape[1]:
            return super().matvec(table("x", values))
        rows = values.reshape(-1, self.shape[1])
        return self._matmat(rows.T).T.reshape(values.shape)

    def matmat(self, X: Any) -> Any:
        return super().matmat(table("X", X))

    rmatvec = matvec
    rmatmat = matmat

    # What is no covariance, such as Q1 - Q2, is left to SciPy. `args` are as SciPy has them.
    def __add__(self, other: Any) -> Any:
        if not (isinstance(other, Covariance) and other.shape == self.shape):
            return super().__add__(other)
        model, clients = sum_of(self._model, other._model), {self._client, other._client} - {None}
        if len(clients) > 1 or len(model.leaves) > MOST_TERMS:
            return super().__add__(other)
        return with_model(model, self._client or other._client, args=(self, other))

    def __radd__(self, other: Any) -> Any:
        """So that sum() works."""
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __truediv__(self, divisor: Any) -> Any:
        return self.dot(1 / divisor) if _is_factor(divisor) else super().__truediv__(divisor)

    def dot(self, x: Any) -> Any:
        if _is_factor(x):
            return with_model(scaled(self._model, float(x)), self._client, args=(self, x))
        is_lazy: bool = isinstance(x, LinearOperator) or np.isscalar(x)
        return super().dot(x) if is_lazy else self._matmat(x)

    def __rmul__(self, x: Any) -> Any:
        return self.dot(x) if np.isscalar(x) else self._matmat(table("x", x).T).T

    def prepare(self, survey: Survey | None = None) -> Report:
        """Builds ahead of time what products need, or what `invert` needs for a survey."""
        encoder = Encoder()
        encoded = None if survey is None else encode_survey(encoder, survey)
        return self._compute(operator_pb2.PrepareRequest(survey=encoded), encoder).report

    def solve(self, b: MatrixLike, *, noise: NoiseLike = 0.0, solver: str = "auto") -> Floats:
        """x with (Q + noise) x = b, in the shape of b. `solver` may be "direct" or "iterative"."""
        encoder, values = Encoder(), table("b", b)
        request = solve_pb2.SolveRequest(
            noise=Noise(noise).encode(encoder), solver=SOLVERS.encode(solver)
        )
        encoder.operand(values, request.rhs)
        return self._compute(request, encoder)["x"].reshape(values.shape)

    def logdet(self, *, noise: NoiseLike = 0.0) -> float:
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

    def sample(self, count: int = 1, *, seed: Seed = None, prior_mean: Mean = 0.0) -> Floats:
        """Draws from N(prior_mean, Q), a column each. Without a seed, every call gives new ones."""
        encoder = Encoder()
        request = sampling_pb2.SampleRequest(
            draws=encode_draws("count", count, seed),
            prior_mean=encode_mean(encoder, prior_mean, self._model),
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
        diagonal = None if weights is None else self._model.per_unknown("weights", weights)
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


class Blocks(Covariance):
    """Independent parts, whose unknowns follow one another: Blocks(flux=Q1, baseline=Q2)."""

    def __init__(self, /, **parts: Covariance) -> None:
        require(parts, "Blocks: no parts; name each, as in Blocks(flux=Q1, baseline=Q2)")
        for name, part in parts.items():
            require(
                isinstance(part, Covariance),
                f"part {name!r}: a {type(part).__name__}; it must be a Covariance, which "
                "Covariance.from_matrix makes of a matrix",
            )
        clients = {part._client for part in parts.values()} - {None}
        require(len(clients) <= 1, "Blocks: the parts have different clients; they must share one")
        models = {checked_name(name, "part"): part._model for name, part in parts.items()}
        self._adopt(blocks_of(models), next(iter(clients), None))


class Coregionalized(Covariance):
    """Several variables on the same points: Σ B ⊗ K, with unknown = variable × points + point.

    terms: pairs of a positive semidefinite matrix B between the variables, and a kernel.
    variables: their names; by default "1", "2" and so on. Each has a drift of its own.

    The other options are those of `Covariance`, but for times and zones.
    """

    def __init__(
        self,
        points: ArrayLike | Grid,
        terms: Sequence[tuple[ArrayLike, Kernel | str]],
        *,
        variables: Sequence[str] | None = None,
        **options: Any,
    ) -> None:
        is_paired = isinstance(terms, list | tuple) and all(
            isinstance(term, list | tuple) and len(term) == 2 for term in terms
        )
        require(
            is_paired and terms, "terms: give a list of pairs, as in [(B1, kernel1), (B2, kernel2)]"
        )
        for name in ("times", "time_kernel", "time_covariance", "zones"):
            require(options.get(name) is None, f"{name}: a prior of several variables takes none")
        matrices = [square(f"term {k}: coregionalization", b) for k, (b, _) in enumerate(terms, 1)]
        count = matrices[0].shape[0]
        for k, matrix in enumerate(matrices, 1):
            require(
                matrix.shape[0] == count,
                f"term {k}: coregionalization: shape {matrix.shape}; it must be that of term 1",
            )
        given = map(str, range(1, count + 1)) if variables is None else variables
        names = tuple(checked_name(name, "variables") for name in given)
        require(len(names) == count, f"variables: {len(names)} names; B has {count} rows")
        options["time_covariance"] = matrices[0].values
        super().__init__(points, terms[0][1], **options)
        self._model = sum_of(
            *(
                replace(self._model, kernel=as_kernel(kernel), time_covariance=b, variables=names)
                for b, (_, kernel) in zip(matrices, terms, strict=True)
            )
        )


def _is_factor(value: object) -> bool:
    return isinstance(value, numbers.Real) and 0 < float(value) < math.inf


def _described(found: Any, name: str) -> Model:
    """From a PublishedModel message. The server knows no model by the name that a block gets."""
    grid = decode_grid(found.grid)
    return Model(
        grid.shape if grid else (found.unknowns // (found.times or 1),),
        "auto",
        None,
        name=name,
        grid=grid,
        lonlat=found.lonlat,
        kernel=Kernel(found.kernel) if found.kernel and found.terms <= 1 else None,
        time_count=found.times,
        variables=tuple(found.variables),
        parts=tuple(_described(part, f"{name}/{part.name}") for part in found.parts),
        part_names=tuple(part.name for part in found.parts),
        published_terms=found.terms or 1,
    )


def with_model(model: Model, client: Client | None, args: tuple[object, ...] = ()) -> Covariance:
    made = object.__new__(Coregionalized if model.variables else Covariance)._adopt(model, client)
    if args:
        vars(made)["args"] = args
    return made


def model_of(prior: Covariance) -> Model:
    """With a clear error for anything else in its place."""
    require(
        isinstance(prior, Covariance),
        f"prior: a {type(prior).__name__}; it must be a Covariance, as in "
        "hcov.Covariance(points, kernel)",
    )
    return prior._model
