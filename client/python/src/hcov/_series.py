"""How a Kalman filter's setup and the steps of a series travel."""

import datetime
from collections.abc import Sequence
from typing import Any, TypeAlias, TypedDict

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hcov._arrays import Floats, MatrixLike, is_sparse, number, real_array, vector
from hcov._covariance import Covariance, model_of
from hcov._encoder import Encoder, copy_matrix
from hcov._enums import ALGORITHMS
from hcov._errors import InvalidArgumentError, require
from hcov._measurements import Measured, Measurement
from hcov._model import Model
from hcov._noise import Noise, NoiseLike
from hcov._survey import Mean, encode_mean, encode_parts, per_unknown
from hcov.v1 import filter_pb2

Transitions: TypeAlias = "MatrixLike | Sequence[MatrixLike]"
Times: TypeAlias = "Floats | NDArray[np.datetime64]"

_EPOCH = np.datetime64("1970-01-01", "us")
_DAY = np.timedelta64(1, "D")


class Setup(TypedDict, total=False):
    noise: "NoiseLike"
    prior_mean: Mean
    initial_scale: float
    initial_covariance: Covariance | None
    forcing: "Mean | None"
    transition: "Transitions | None"
    start: "float | str | datetime.date | np.datetime64 | None"
    algorithm: str


def _as_date(item: Any) -> np.datetime64:
    if getattr(item, "tzinfo", None) is not None:
        item = item.astimezone(datetime.UTC).replace(tzinfo=None)
    return np.datetime64(item, "us")


def to_days(name: str, times: object) -> tuple[Floats, bool]:
    """Numbers, and whether they stand for dates. Those, and durations, count in days."""
    array = np.atleast_1d(np.asanyarray(times))
    first = array.flat[0] if array.size else None
    if array.dtype.kind == "m" or isinstance(first, datetime.timedelta):
        return vector(name, array.astype("m8[us]") / _DAY), False
    if array.dtype.kind != "M" and not isinstance(first, str | datetime.date | np.datetime64):
        return vector(name, array), False
    try:
        # NumPy would read "20200131" as a year.
        if any(isinstance(item, str) and "-" not in item for item in array.flat):
            raise ValueError("text without a dash")
        dates = np.reshape([_as_date(item) for item in array.flat], array.shape)
    except ValueError as error:
        raise InvalidArgumentError(
            f"{name}: {error}; give numbers, or dates such as '2020-01-31'"
        ) from None
    return vector(name, (dates - _EPOCH) / _DAY), True


def to_dates(days: Floats) -> NDArray[np.datetime64]:
    # A count of days holds a date of our time to about a microsecond.
    milliseconds = np.round(days * 86_400_000).astype("m8[ms]")
    dates: NDArray[np.datetime64] = (_EPOCH + milliseconds).astype("M8[ms]")
    return dates


def _is_several(transition: Any) -> bool:
    if isinstance(transition, list | tuple):
        return any(is_sparse(item) or np.ndim(item) == 2 for item in transition[:1])
    return getattr(transition, "ndim", 0) == 3


def _varies(forcing: Any, model: Model, steps: int) -> bool:
    """Whether it has a row per step."""
    if forcing is None or isinstance(forcing, dict):
        return False
    shape = np.shape(forcing)
    whole = model.mask.grid.shape if model.mask else model.field_shape
    return len(shape) > 1 and shape[0] == steps and shape not in (whole, (model.unknowns, 1))


def forcing_of_steps(forcing: Any, model: Model, steps: int) -> Floats:
    """A value per unknown, or a row of those for each step."""
    if not _varies(forcing, model, steps):
        return per_unknown("forcing", forcing, model)
    return np.array([model.per_unknown("forcing", row) for row in real_array("forcing", forcing)])


def encode_schedule(
    encoder: Encoder, times: ArrayLike | None, forcing: Floats | None, transition: Any
) -> filter_pb2.Schedule:
    schedule = filter_pb2.Schedule(forcing=encoder.array(forcing))
    if times is not None:
        days, schedule.dated = to_days("times", times)
        encoder.operand(days, schedule.times)
    if transition is None:
        return schedule
    encoded: dict[int, Any] = {}
    several = list(transition) if _is_several(transition) else [transition]
    for matrix in several:
        if id(matrix) not in encoded:
            encoded[id(matrix)] = encoder.matrix(copy_matrix("transition", matrix))
        schedule.transitions.append(encoded[id(matrix)])
    return schedule


def encode_setup(
    encoder: Encoder, process: Covariance, measurement: Measurement, setup: Setup
) -> filter_pb2.FilterSetup:
    if unknown := setup.keys() - Setup.__annotations__.keys():
        raise TypeError(f"unexpected keyword argument {min(unknown)!r}")
    model, given = model_of(process), setup.get("transition")
    require(
        not _is_several(given),
        "transition: several matrices; give a typical one here, and the others with the steps",
    )
    message = filter_pb2.FilterSetup(
        survey=encode_parts(encoder, Measured(measurement), Noise(setup.get("noise", 0.0))),
        prior_mean=encode_mean(encoder, setup.get("prior_mean", 0.0), model),
        initial_scale=number("initial_scale", setup.get("initial_scale", 0.0)),
        transition=encoder.matrix(None if given is None else copy_matrix("transition", given)),
        algorithm=ALGORITHMS.encode(setup.get("algorithm", "auto")),
    )
    if (initial := setup.get("initial_covariance")) is not None:
        require(
            isinstance(initial, Covariance),
            f"initial_covariance: a {type(initial).__name__}; it must be a Covariance",
        )
        message.initial_covariance.CopyFrom(model_of(initial).encode_unrouted(encoder))
    if (forcing := setup.get("forcing")) is not None:
        message.forcing.CopyFrom(encode_mean(encoder, forcing, model, "forcing"))
    if (start := setup.get("start")) is not None:
        days, message.start.is_date = to_days("start", start)
        require(len(days) == 1, "start: it must be one number or date")
        message.start.value = days[0]
    return message


def encode_whole(
    encoder: Encoder,
    process: Covariance,
    measurement: Measurement,
    steps: int,
    times: ArrayLike | None,
    setup: Setup,
) -> dict[str, Any]:
    """The setup and the schedule of a filter that ends with its series."""
    steady, model = setup.copy(), model_of(process)
    transitions = steady.pop("transition") if _is_several(setup.get("transition")) else None
    forcing = None
    if _varies(setup.get("forcing"), model, steps):
        forcing = forcing_of_steps(steady.pop("forcing"), model, steps)
    return {
        "setup": encode_setup(encoder, process, measurement, steady),
        "schedule": encode_schedule(encoder, times, forcing, transitions),
    }


def is_beyond_old_servers(request: Any) -> bool:
    """Whether it has fields that a server which tells no filter's time would pass over."""
    setup = getattr(request, "setup", filter_pb2.FilterSetup())
    return (
        any(map(setup.HasField, ("initial_covariance", "forcing", "start")))
        or (hasattr(request, "schedule") and request.schedule.ByteSize() > 0)
        or (hasattr(request, "history") and request.HasField("history"))
        or (hasattr(request, "outputs") and request.outputs.HasField("aggregates"))
    )
