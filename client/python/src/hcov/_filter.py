"""Kalman filters: s(t) = F s(t−1) + f + w with w ~ N(0, Δt Q), and y(t) = H s(t) + v."""

import dataclasses
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any, Self, Unpack

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hcov._aggregates import AggregatePosterior, Aggregates, Label, encode_aggregates
from hcov._arrays import Floats, table, whole_number
from hcov._client import Client, chosen_or_default
from hcov._covariance import Covariance, model_of
from hcov._encoder import Encoder, checked_name
from hcov._errors import ConflictError, InternalError, require
from hcov._fit import Fit, decode_fit
from hcov._history import History, HistoryReply, OnStep
from hcov._listings import FilterSummary, decode_filter
from hcov._measurements import Measured, Measurement
from hcov._model import Model
from hcov._noise import Noise, NoiseLike
from hcov._notebook import Summarized
from hcov._reply import Reply, Report, optional
from hcov._series import (
    Setup,
    Times,
    Transitions,
    encode_schedule,
    encode_setup,
    encode_whole,
    forcing_of_steps,
    is_beyond_old_servers,
    to_dates,
)
from hcov._survey import encode_parts
from hcov.v1 import filter_pb2


@dataclass(frozen=True, eq=False)
class FilterState(Summarized):
    """The state after the last step. What was not asked for is None."""

    mean: Floats
    variance: Floats | None
    summary: FilterSummary
    report: Report
    log_likelihood: float | None = None  # Of the observations that were given with these steps.
    times: "Times | None" = None  # This and the next two have a row for each of these steps.
    innovations: Floats | None = None  # Each observation less its forecast, in standard deviations.
    aggregates: AggregatePosterior | None = None
    steps: NDArray[np.int64] | None = None  # The number of each row of the next two, from 1.
    means: Floats | None = None
    variances: Floats | None = None
    process: Covariance | None = dataclasses.field(default=None, repr=False)  # If it is known.

    @property
    def std(self) -> Floats | None:
        return None if self.variance is None else np.sqrt(self.variance)


def _outputs(
    encoder: Encoder, variance: bool, aggregates: "Aggregates | None", model: Model | None
) -> tuple[filter_pb2.FilterOutputs, list[Label]]:
    outputs = filter_pb2.FilterOutputs(mean=True, variance=bool(variance), innovations=True)
    if aggregates is None or model is None:
        return outputs, []
    message, labels = encode_aggregates(encoder, aggregates, model)
    outputs.aggregates.CopyFrom(message)
    return outputs, labels


def _summary(request: Any, reply: Reply) -> FilterSummary:
    if is_beyond_old_servers(request) and not reply.summary.HasField("time"):
        raise InternalError(
            "the server is too old for times, forcing, an initial covariance, totals or a history, "
            "and has left them out"
        )
    return decode_filter(reply.summary)


def _state(
    request: Any, reply: Reply, labels: list[Label], process: Covariance | None
) -> FilterState:
    summary, times, totals = _summary(request, reply), reply.get("times"), None
    if request.outputs.HasField("aggregates"):
        totals = AggregatePosterior(
            reply["totals"], reply["total_variances"], None, None, tuple(labels)
        )
    return FilterState(
        reply["mean"],
        reply.get("variance"),
        summary,
        reply.report,
        optional(reply.summary, "log_likelihood") if request.outputs.innovations else None,
        to_dates(times) if times is not None and reply.summary.time.is_date else times,
        reply.get("innovations"),
        totals,
        process=process,
    )


def _count_steps(series: Floats, measurement: Any) -> int:
    """A vector is one step, unless each step has one observation."""
    if series.ndim == 2:
        return len(series)
    return len(series) if Measured(measurement).rows == 1 else 1


def run_filter(
    process: Covariance,
    measurement: Measurement,
    series: ArrayLike,
    *,
    variance: bool = False,
    times: ArrayLike | None = None,
    history: bool = False,
    smooth: bool = False,
    steps: Iterable[int] | None = None,
    on_step: OnStep | None = None,
    aggregates: "Aggregates | None" = None,
    **setup: Unpack[Setup],
) -> FilterState:
    """Filters a whole series, with a row per step. NaN or a mask marks a missing value.

    times, start: of each step, and of step 0. A step's change has the covariance Δt × Q. By default
        the start is 0 and a step takes 1. Dates count in days, and by default start as long before
        the first as the second is after it.
    history, smooth: also the fields of each step, given the data up to it, or all of them.
    steps: only these steps of the history, ascending from 1.
    on_step: gets each step's number, mean and variance, which are then not kept. A step may come
        again, more accurate.
    aggregates: totals at every step, as in `invert`. They are smoothed if the history is.
    noise: R, as in `Survey`.
    prior_mean, initial_scale: at step 0, the mean, and the covariance as a multiple of Q; both 0.
    initial_covariance: any covariance on the same unknowns, which adds to that.
    forcing: a known change in each step: a number, a field, or a row per step.
    transition: F, or a list with one for each step; by default the identity.
    algorithm: "auto", "random-walk", "reduced-basis" or "cross-covariance".
    """
    encoder, model, values = Encoder(), model_of(process), table("series", series)
    count = _count_steps(values, measurement)
    outputs, labels = _outputs(encoder, variance, aggregates, model)
    request = filter_pb2.RunFilterRequest(
        outputs=outputs, **encode_whole(encoder, process, measurement, count, times, setup)
    )
    encoder.operand(values, request.series)
    if not (history or smooth or steps is not None or on_step):
        return _state(request, process._compute(request, encoder), labels, process)
    chosen = [] if steps is None else [whole_number("steps", step, least=1) for step in steps]
    require(chosen or steps is None, "steps: none; give at least one, or leave them out")
    request.history.CopyFrom(filter_pb2.History(smooth=bool(smooth), steps=chosen))
    kept = History(chosen, count, on_step)
    kept.make_room(model.unknowns, bool(variance))
    reply = process._compute(request, encoder, partial(HistoryReply, kept))
    return dataclasses.replace(
        _state(request, reply, labels, process),
        steps=np.array(chosen or range(1, count + 1), np.int64),
        means=kept.fields.get("means"),
        variances=kept.fields.get("variances"),
    )


def fit_filter(
    process: Covariance,
    measurement: Measurement,
    series: ArrayLike,
    *,
    times: ArrayLike | None = None,
    fixed: str | Iterable[str] = (),
    **setup: Unpack[Setup],
) -> Fit:
    """The process covariance (`prior`) and the `noise` that make a series most likely.

    It takes the setup of `run_filter`, where the search begins, and `fixed` as in `fit`. The
    residuals are those of each step's forecast, with a row per step.
    """
    encoder, values = Encoder(), table("series", series)
    count = _count_steps(values, measurement)
    request = filter_pb2.FitFilterRequest(
        fixed=[
            checked_name(name, "fixed") for name in ([fixed] if isinstance(fixed, str) else fixed)
        ],
        **encode_whole(encoder, process, measurement, count, times, setup),
    )
    encoder.operand(values, request.series)
    found = decode_fit(
        process._compute(request, encoder), process, [Noise(setup.get("noise", 0.0))]
    )
    return dataclasses.replace(
        found,
        residuals=found.residuals.reshape(count, -1),
        standardized_residuals=found.standardized_residuals.reshape(count, -1),
    )


class Filter:
    """A filter that lives on the server under a name. `Filter(name)` opens one that exists.

    It counts its own steps, so that one sent twice is taken once, and one that another program has
    taken in the meantime raises `ConflictError`.
    """

    def __init__(self, name: str, *, client: Client | None = None) -> None:
        self._name = checked_name(name)
        self._client = chosen_or_default(client)
        self._step = self.summary().step
        self._process: Covariance | None = None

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
            name=checked_name(name), setup=encode_setup(encoder, process, measurement, setup)
        )
        step = _summary(request, process._compute(request, encoder)).step
        if step and not exist_ok:  # A script that is run again would count its data twice.
            raise ConflictError(
                f"name: the filter {name!r} exists, at step {step}; delete it, or give "
                "exist_ok=True to go on from there"
            )
        created = cls(name, client=process._client)
        created._process = process
        return created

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

    def _model(self) -> Model:
        """As much of it as is known here."""
        if self._process is not None:
            return model_of(self._process)
        summary = self.summary()
        grid = summary.grid if summary.grid and summary.grid.size == summary.unknowns else None
        return Model(grid.shape if grid else (summary.unknowns,), "auto", None, grid=grid)

    def step(
        self,
        series: ArrayLike,
        *,
        measurement: "Measurement | None" = None,
        noise: "NoiseLike | None" = None,
        variance: bool = False,
        number: int | None = None,
        times: ArrayLike | None = None,
        forcing: ArrayLike | None = None,
        transition: "Transitions | None" = None,
        aggregates: "Aggregates | None" = None,
    ) -> FilterState:
        """Takes one step for a vector, or a step per row: all of them or none.

        measurement, noise, forcing, transition: for these steps only.
        times, aggregates: as in `run_filter`.
        number: of the first of these steps, from 1; by default this object's next.
        """
        encoder, change = self._encoder(), None
        model = None if aggregates is None and forcing is None else self._model()
        outputs, labels = _outputs(encoder, variance, aggregates, model)
        if forcing is not None and model is not None:
            change = forcing_of_steps(forcing, model, len(table("series", series)))
        request = filter_pb2.StepFilterRequest(
            name=self._name,
            step=self._step + 1 if number is None else whole_number("number", number, least=1),
            survey=encode_parts(
                encoder,
                None if measurement is None else Measured(measurement),
                None if noise is None else Noise(noise),
            ),
            outputs=outputs,
            schedule=encode_schedule(encoder, times, change, transition),
        )
        encoder.operand(table("series", series), request.series)
        state = _state(request, self._client._compute(request, encoder), labels, self._process)
        self._step = state.summary.step
        return state

    def read(
        self, *, ahead: int = 0, variance: bool = False, aggregates: "Aggregates | None" = None
    ) -> FilterState:
        """The state now, or its forecast so many steps ahead. The filter stays where it is."""
        encoder = self._encoder()
        model = None if aggregates is None else self._model()
        outputs, labels = _outputs(encoder, variance, aggregates, model)
        outputs.innovations = False
        request = filter_pb2.ReadFilterRequest(
            name=self._name, ahead=whole_number("ahead", ahead), outputs=outputs
        )
        return _state(request, self._client._compute(request, encoder), labels, self._process)

    def delete(self) -> None:
        self._client._link.filter_routes.pop(self._name, None)
        self._client._ask(filter_pb2.DeleteFilterRequest(name=self._name))
