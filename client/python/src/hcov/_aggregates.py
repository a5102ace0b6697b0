"""Linear aggregates A s of the unknowns, such as totals and means."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from hcov._arrays import Floats, MatrixLike, is_sparse, real_array, vector, whole_number
from hcov._encoder import Encoder, copy_matrix
from hcov._errors import InvalidArgumentError, require
from hcov._grid import encode_grid
from hcov._labels import refuse_labelled
from hcov._model import Model
from hcov._parts import chosen_parts
from hcov._reply import Reply
from hcov.v1 import aggregate_pb2


@dataclass(frozen=True, eq=False, kw_only=True)
class Groups:
    """Totals over regions, averaged over windows of time, numbered window × regions + region.

    Labels are names, dates or whole numbers, and the groups follow in their ascending order. NaN,
    None, an empty name or a mask puts a point or a time in no group.
    """

    regions: ArrayLike | None = None  # A label per point; by default, each point alone.
    areas: ArrayLike | None = None  # A weight per point; by default, its cell's area in a region.
    windows: ArrayLike | None = None  # A label per time, or times to a window; by default, all.
    durations: ArrayLike | None = None  # A weight per time; by default, equal ones.


Aggregates: TypeAlias = "MatrixLike | Groups | Mapping[str, MatrixLike | Groups]"
Label: TypeAlias = tuple[str | None, Any, Any]  # A part, a window and a region, or None for each.


@dataclass(frozen=True, eq=False)
class AggregatePosterior:
    mean: Floats
    variance: Floats
    prior_variance: (
        Floats | None
    )  # Without the drift. None for a generalized kernel or a transform.
    covariance: Floats | None
    labels: tuple[Label, ...] = ()
    _kernel: Callable[[], Floats] | None = dataclasses.field(default=None, repr=False)
    _rows: Any = dataclasses.field(default=None, repr=False)
    samples: Floats | None = None  # Under a transform: a column per draw behind the results.

    @property
    def std(self) -> Floats:
        return np.sqrt(self.variance)

    @property
    def averaging_kernel(self) -> Floats | None:
        """How far each estimate (a row) follows a change in each true aggregate (a column).

        The server computes it when it is first read.
        """
        if self._kernel is None:
            return None
        return self._kernel() if self._rows is None else self._kernel()[self._rows, self._rows]

    def _of_part(self, name: str) -> "AggregatePosterior | None":
        own = [row for row, label in enumerate(self.labels) if name == (label[0] or label[1])]
        if not own:
            return None
        rows = slice(own[0], own[-1] + 1)
        return AggregatePosterior(
            self.mean[rows],
            self.variance[rows],
            None if self.prior_variance is None else self.prior_variance[rows],
            None if self.covariance is None else self.covariance[rows, rows],
            self.labels[rows],
            self._kernel,
            rows,
            None if self.samples is None else self.samples[rows],
        )


def _is_missing(label: Any) -> bool:
    is_none = label is None or label is np.ma.masked or type(label).__name__ == "NAType"
    return is_none or bool(label != label) or (isinstance(label, str | bytes) and not label)


def _ranks(
    name: str, labels: Any, flat: Callable[[str, object], Floats]
) -> tuple[Floats, list[Any]]:
    """Each label's place among those in use, or NaN; and those in use, ascending."""
    refuse_labelled(name, labels)
    array, names = np.asanyarray(labels), None
    if array.dtype.kind in "USOM":
        items = list(array.flat if array.dtype.kind == "M" else array.astype(object).flat)
        try:
            names = sorted({item for item in items if not _is_missing(item)})
        except TypeError:
            raise InvalidArgumentError(f"{name}: labels of several kinds; use one") from None
        place = {label: rank for rank, label in enumerate(names)}
        labels = np.reshape([np.nan if _is_missing(i) else place[i] for i in items], array.shape)
    values = flat(name, real_array(name, labels))
    present = ~np.isnan(values)
    used, ranks = np.unique(values[present], return_inverse=True)
    for label in used[~np.isfinite(used) | (used != np.floor(used))][:1]:
        raise InvalidArgumentError(
            f"{name}: {label} is not a label; each must be a name, a whole number, or NaN for none"
        )
    result = np.full(len(values), np.nan)
    result[present] = ranks
    return result, [int(label) if names is None else names[int(label)] for label in used]


def _encode_groups(
    encoder: Encoder, given: Groups, model: Model
) -> tuple[aggregate_pb2.Groups, list[tuple[Any, Any]]]:
    arrays: dict[str, Floats] = {}
    regions: Any = range(model.unknowns // (model.time_count or 1))
    windows: Any = model.variables or [None]
    if given.regions is not None:
        arrays["regions"], regions = _ranks("regions", given.regions, model.per_point)
    if given.windows is not None:
        times = given.windows
        if isinstance(times, int | np.integer):
            times = np.arange(model.time_count or 1) // whole_number("windows", times, least=1) + 1
        arrays["windows"], windows = _ranks("windows", times, vector)
    if given.areas is not None:
        arrays["areas"] = model.per_point("areas", given.areas)
    if given.durations is not None:
        arrays["durations"] = vector("durations", given.durations)
    cells = None
    if model.mask and given.regions is not None and given.areas is None:
        # A server too old to know the cells refuses areas of the wrong length.
        arrays["areas"] = np.empty(0)
        cells = aggregate_pb2.Cells(
            grid=encode_grid(model.mask.grid),
            lonlat=model.lonlat,
            numbers=encoder.array(model.mask.cells.astype(np.float64)),
        )
    encoded: dict[str, Any] = {name: encoder.array(values) for name, values in arrays.items()}
    labels = [(window, region) for window in windows for region in regions]
    return aggregate_pb2.Groups(cells=cells, **encoded), labels


def _encode_form(
    encoder: Encoder, given: object, model: Model, part: str | None
) -> tuple[dict[str, Any], list[Label]]:
    try:
        if isinstance(given, Groups):
            groups, labels = _encode_groups(encoder, given, model)
            return {"groups": groups}, [(part, *label) for label in labels]
        matrix = copy_matrix("aggregates", given)
    except InvalidArgumentError as error:
        if part is None:
            raise
        raise InvalidArgumentError(f"part {part!r}: {error}") from None
    return {"matrix": encoder.matrix(matrix)}, [(part, None, None)] * matrix.shape[0]


def encode_aggregates(
    encoder: Encoder, aggregates: Aggregates, model: Model
) -> tuple[aggregate_pb2.Aggregates, list[Label]]:
    """Also returns the labels of the results."""
    if not isinstance(aggregates, Mapping) or is_sparse(aggregates):
        form, labels = _encode_form(encoder, aggregates, model, None)
        return aggregate_pb2.Aggregates(**form), labels
    require(aggregates, "aggregates: no parts; give those of at least one")
    message, labels = aggregate_pb2.Aggregates(), []
    for name, part in chosen_parts("aggregates", model, aggregates).items():
        form, own = _encode_form(encoder, aggregates[name], part.model, name)
        message.parts.add(part=name, **form)
        labels += own
    return message, labels


def decode_aggregates(
    reply: Reply, labels: list[Label], kernel: Callable[[], Floats] | None
) -> AggregatePosterior:
    return AggregatePosterior(
        reply["aggregate.mean"],
        reply["aggregate.variance"],
        reply.get("aggregate.prior_variance"),
        reply.get("aggregate.covariance"),
        tuple(labels),
        kernel,
        samples=reply.get("aggregate_samples"),
    )
