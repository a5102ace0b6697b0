"""Inversion by Gauss-Newton steps: through the user's forward model, or of a transformed field."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, TypeAlias, Unpack, cast

from numpy.typing import ArrayLike

from hcov._arrays import Floats, number, real_array, vector, whole_number
from hcov._client import chosen_or_default
from hcov._conversation import Conversation, Iterate
from hcov._covariance import Covariance, model_of
from hcov._encoder import Encoder
from hcov._errors import InvalidArgumentError, require
from hcov._explain import explaining
from hcov._forward import Map, Respondent
from hcov._model import Model
from hcov._noise import Noise, NoiseLike
from hcov._parts import chosen_parts
from hcov._posterior import Posterior, Wanted, complete, decode_posterior
from hcov._survey import Drift, DriftLike, encode_parts, per_unknown
from hcov.v1 import inversion_pb2, nonlinear_pb2

_OneTransform: TypeAlias = str | Sequence[float] | None
Transform: TypeAlias = _OneTransform | Mapping[str, _OneTransform]

_KINDS = {
    "log": nonlinear_pb2.TRANSFORM_KIND_LOG,
    "softplus": nonlinear_pb2.TRANSFORM_KIND_SOFTPLUS,
}


@dataclass(frozen=True, eq=False, kw_only=True)
class NonlinearPosterior(Posterior):
    """`mean` is the mode, and the rest is linearized there.

    Under a transform s = g(z), `mean` and `variance` are None. `median` is g of the mode, `samples`
    and `aggregates` are of s, and `latent` is the posterior of z.
    """

    history: tuple[float, ...]  # The objective at the start, and after each step.
    converged: bool
    forward_runs: int
    jacobians: int
    components: int | None  # The modes that a simulator was run along in the end.
    median: Floats | None = None
    latent: "NonlinearPosterior | None" = None

    @property
    def objective(self) -> float:
        """Half the weighted squares of the misfit and of the departure from the prior."""
        return self.history[-1]

    def _fields(self) -> dict[str, Any]:
        return super()._fields() | {"median": self.median}

    def __getitem__(self, name: str | int) -> Self:
        latent = None if self.latent is None else self.latent[name]
        return replace(super().__getitem__(name), latent=latent)


class Searching(Wanted, total=False):
    transform: Transform
    start: ArrayLike | Mapping[str, ArrayLike] | None
    max_steps: int
    callback: Callable[[Iterate], object] | None
    optimize_draws: bool | None


SEARCH_OPTIONS = Searching.__annotations__.keys() - Wanted.__annotations__.keys()


def _encode_transform(part: str, given: _OneTransform) -> nonlinear_pb2.Transform:
    rule = f'transform: {given!r}; it must be "log", "softplus" or (lower, upper)'
    if isinstance(given, str):
        require(given in _KINDS, rule)
        return nonlinear_pb2.Transform(part=part, kind=_KINDS[given])
    require(not callable(given) and real_array("transform", given).shape == (2,), rule)
    lower, upper = (number("transform", bound) for bound in real_array("transform", given))
    kind = nonlinear_pb2.TRANSFORM_KIND_INTERVAL
    return nonlinear_pb2.Transform(part=part, kind=kind, lower=lower, upper=upper)


def _encode_search(encoder: Encoder, model: Model, options: Searching, problem: Any) -> None:
    given = options.get("transform")
    if isinstance(given, Mapping):
        chosen_parts("transform", model, given)
    by_part = given if isinstance(given, Mapping) else {"": given}
    problem.transforms.extend(_encode_transform(p, g) for p, g in by_part.items() if g is not None)
    if (start := options.get("start")) is not None:
        encoder.operand(per_unknown("start", start, model), problem.start)
    if "max_steps" in options:
        problem.max_steps = whole_number("max_steps", options["max_steps"], least=1, bits=31)
    if (optimize := options.get("optimize_draws")) is not None:
        problem.optimize_draws = bool(optimize)


def search(
    prior: Covariance,
    inversion: inversion_pb2.InvertRequest,
    encoder: Encoder,
    observations: Floats,
    respondent: Respondent,
    options: Searching,
    components: int = 0,
) -> NonlinearPosterior:
    require(not explaining.get(), "explain: the steps of a nonlinear inversion are not known ahead")
    request = nonlinear_pb2.InvertNonlinearRequest()
    problem = request.problem
    problem.client_model, problem.components = respondent.kind, components
    problem.inversion.CopyFrom(inversion)
    wanted = cast(
        "Wanted", {key: value for key, value in options.items() if key not in SEARCH_OPTIONS}
    )
    labels = complete(problem.inversion, encoder, prior, observations, wanted)
    problem.inversion.model.CopyFrom(prior._model.encode(encoder))
    _encode_search(encoder, prior._model, options, problem)

    conversation = Conversation(request, encoder, respondent, options.get("callback"))
    try:
        reply = chosen_or_default(prior._client)._compute(request, encoder, conversation)
    except BaseException as error:
        error.__dict__["last_iterate"] = conversation.last_iterate
        if respondent.last_trace and respondent.last_trace not in str(error):
            error.add_note(f"The forward model had raised:\n{respondent.last_trace}")
        if conversation.last_iterate is not None:
            error.add_note("To go on, give this exception's last_iterate as start.")
        raise
    prior.report = reply.report

    outcome = reply.outcome
    latent = NonlinearPosterior(
        *decode_posterior(prior, problem.inversion, reply, labels, None),
        history=tuple(outcome.history),
        converged=outcome.converged,
        forward_runs=outcome.forward_runs,
        jacobians=outcome.jacobians,
        components=outcome.components or None,
    )
    if (median := reply.get("median")) is None:
        return latent
    return replace(
        latent,
        mean=cast("Floats", None),
        variance=None,
        samples=reply.get("field_samples"),
        median=median,
        latent=replace(latent, aggregates=None),
    )


def invert_nonlinear(
    prior: Covariance,
    forward: Callable[[Floats], ArrayLike],
    observations: ArrayLike,
    *,
    noise: NoiseLike = 0.0,
    drift: DriftLike = "constant",
    jacobian: Callable[[Floats], Any] | None = None,
    components: int | None = None,
    map: Map | None = None,
    **options: Unpack[Searching],
) -> NonlinearPosterior:
    """The posterior mode of a field, from data that `forward(field)` predicts.

    noise, drift: as in `Survey`. The noise must be positive.
    jacobian: gives the derivatives at a field, as a dense or sparse matrix or a `LinearOperator`.
    components: without a Jacobian, the modes of the prior to run along; by default, as many as the
        tolerance needs.
    map: runs `forward` on a list of fields, as the `map` of a process pool or of Dask does.
    transform: "log", "softplus" or (lower, upper), or for `Blocks` a dict of those. The prior, the
        drift and the prior mean then describe z, and the field is s = g(z).
    start: the field s to begin with; by default, g of the prior mean.
    max_steps: by default 100.
    callback: gets the field after each step, with its `step` and `objective`.
    optimize_draws: fit each draw through `forward`; by default, only under a transform.

    The other options are those of `invert`. Any exception has the `last_iterate` to restart from.
    """
    for name, given in {"forward": forward, "jacobian": jacobian, "map": map}.items():
        if not (callable(given) or (given is None and name != "forward")):
            raise InvalidArgumentError(f"{name}: a {type(given).__name__}; it must be a function")
    encoder, values = Encoder(), vector("observations", observations)
    shape = (len(values), model_of(prior).unknowns)
    request = inversion_pb2.InvertRequest(
        survey=encode_parts(encoder, None, Noise(noise), Drift(drift), values)
    )
    count = 0 if components is None else whole_number("components", components, least=1)
    respondent = Respondent(shape, forward, jacobian, map)
    return search(prior, request, encoder, values, respondent, options, count)
