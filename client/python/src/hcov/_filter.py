"""Kalman filters: s(t) = F s(t−1) + w with w ~ N(0, Q), and y(t) = H s(t) + v with v ~ N(0, R)."""

from dataclasses import dataclass
from typing import Self, TypedDict, Unpack

import numpy as np
from numpy.typing import ArrayLike

from hcov._arrays import Floats, MatrixLike, number, table, whole_number
from hcov._client import Client, chosen_or_default
from hcov._covariance import Covariance, model_of
from hcov._encoder import Encoder, checked_name, copy_matrix
from hcov._enums import ALGORITHMS
from hcov._errors import ConflictError
from hcov._listings import FilterSummary, decode_filter
from hcov._measurements import Measured, Measurement
from hcov._noise import Noise, NoiseLike
from hcov._reply import Reply, Report
from hcov._survey import Mean, encode_mean, encode_parts
from hcov.v1 import filter_pb2


@dataclass(frozen=True, eq=False)
class FilterState:
    mean: Floats
    variance: Floats | None  # If asked for.
    summary: FilterSummary
    report: Report

    @property
    def std(self) -> Floats | None:
        return None if self.variance is None else np.sqrt(self.variance)


class Setup(TypedDict, total=False):
    noise: "NoiseLike"
    prior_mean: Mean
    initial_scale: float
    transition: "MatrixLike | None"
    algorithm: str


def _encode_setup(
    encoder: Encoder, process: Covariance, measurement: Measurement, setup: Setup
) -> filter_pb2.FilterSetup:
    if unknown := setup.keys() - Setup.__annotations__.keys():
        raise TypeError(f"unexpected keyword argument {min(unknown)!r}")
    given = setup.get("transition")
    return filter_pb2.FilterSetup(
        survey=encode_parts(encoder, Measured(measurement), Noise(setup.get("noise", 0.0))),
        prior_mean=encode_mean(encoder, setup.get("prior_mean", 0.0), model_of(process)),
        initial_scale=number("initial_scale", setup.get("initial_scale", 0.0)),
        transition=encoder.matrix(None if given is None else copy_matrix("transition", given)),
        algorithm=ALGORITHMS.encode(setup.get("algorithm", "auto")),
    )


def _outputs(variance: bool) -> filter_pb2.FilterOutputs:
    return filter_pb2.FilterOutputs(mean=True, variance=bool(variance))


def _state(reply: Reply) -> FilterState:
    summary = decode_filter(reply.summary)
    return FilterState(reply["mean"], reply.get("variance"), summary, reply.report)


def run_filter(
    process: Covariance,
    measurement: Measurement,
    series: ArrayLike,
    *,
    variance: bool = False,
    **setup: Unpack[Setup],
) -> FilterState:
    """The state after a whole series, with a row per step. NaN or a mask marks a missing value.

    noise: R, as in `Survey`.
    prior_mean, initial_scale: at step 0, the mean, and the covariance as a multiple of Q; both 0.
    transition: F; by default the identity.
    algorithm: "auto", "random-walk", "reduced-basis" or "cross-covariance".
    """
    encoder = Encoder()
    request = filter_pb2.RunFilterRequest(
        setup=_encode_setup(encoder, process, measurement, setup), outputs=_outputs(variance)
    )
    encoder.operand(table("series", series), request.series)
    return _state(process._compute(request, encoder))


class Filter:
    """A filter that lives on the server under a name. `Filter(name)` opens one that exists.

    It counts its own steps, so that one sent twice is taken once, and one that another program has
    taken in the meantime raises `ConflictError`.
    """

    def __init__(self, name: str, *, client: Client | None = None) -> None:
        self._name = checked_name(name)
        self._client = chosen_or_default(client)
        self._step = self.summary().step

    @classmethod
    def create(
        cls,
        name: str,
        process: Covariance,
        measurement: Measurement,
        *,
        exist_ok: bool = False,
        **setup: Unpack[Setup],
    ) -> Self:
        """A filter at step 0, with the setup of `run_filter`.

        With `exist_ok`, one that has this name, model and setup goes on from where it stands.
        """
        encoder = Encoder()
        request = filter_pb2.CreateFilterRequest(
            name=checked_name(name), setup=_encode_setup(encoder, process, measurement, setup)
        )
        step = process._compute(request, encoder).summary.step
        if step and not exist_ok:  # A script that is run again would count its data twice.
            raise ConflictError(
                f"name: the filter {name!r} exists, at step {step}; delete it, or give "
                "exist_ok=True to go on from there"
            )
        return cls(name, client=process._client)

    def __repr__(self) -> str:
        return f"Filter({self._name!r})"

    @property
    def name(self) -> str:
        return self._name

    def summary(self) -> FilterSummary:
        """Where it stands on the server."""
        (reply,) = self._client._ask(filter_pb2.ListFiltersRequest(name=self._name))
        return decode_filter(reply.filter)

    def _encoder(self) -> Encoder:
        """With the route of the filter's model, which the server tells in a listing."""
        routes, encoder = self._client._link.filter_routes, Encoder()
        if self._name not in routes:
            self.summary()
        encoder.route = routes.get(self._name, "")
        return encoder

    def step(
        self,
        series: ArrayLike,
        *,
        measurement: "Measurement | None" = None,
        noise: "NoiseLike | None" = None,
        variance: bool = False,
        number: int | None = None,
    ) -> FilterState:
        """Takes one step for a vector, or a step per row: all of them or none.

        measurement, noise: H and R for these steps only.
        number: of the first of these steps, from 1; by default this object's next.
        """
        encoder = self._encoder()
        request = filter_pb2.StepFilterRequest(
            name=self._name,
            step=self._step + 1 if number is None else whole_number("number", number, least=1),
            survey=encode_parts(
                encoder,
                None if measurement is None else Measured(measurement),
                None if noise is None else Noise(noise),
            ),
            outputs=_outputs(variance),
        )
        encoder.operand(table("series", series), request.series)
        state = _state(self._client._compute(request, encoder))
        self._step = state.summary.step
        return state

    def read(self, *, ahead: int = 0, variance: bool = False) -> FilterState:
        """The state now, or its forecast so many steps ahead. The filter stays where it is."""
        request = filter_pb2.ReadFilterRequest(
            name=self._name, ahead=whole_number("ahead", ahead), outputs=_outputs(variance)
        )
        return _state(self._client._compute(request, self._encoder()))

    def delete(self) -> None:
        self._client._link.filter_routes.pop(self._name, None)
        self._client._ask(filter_pb2.DeleteFilterRequest(name=self._name))
