"""Linear aggregates A s of the unknowns, such as totals and means."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from hcov._arrays import Floats, MatrixLike, field, vector
from hcov._encoder import Encoder, copy_matrix
from hcov._reply import Reply
from hcov.v1 import aggregate_pb2


@dataclass(frozen=True, eq=False, kw_only=True)
class Groups:
    """Totals over regions, averaged over windows of time, numbered window × regions + region.

    Labels are whole numbers from 0. NaN or a mask puts a point or a time in no group.
    """

    regions: ArrayLike | None = None  # A label per point; by default, each point alone.
    areas: ArrayLike | None = None  # A weight per point; by default, its cell's area in a region.
    windows: ArrayLike | None = None  # A label per time; by default, one window.
    durations: ArrayLike | None = None  # A weight per time; by default, equal ones.


@dataclass(frozen=True, eq=False)
class AggregatePosterior:
    mean: Floats
    variance: Floats
    prior_variance: Floats | None  # Without the drift. None for a generalized covariance.
    covariance: Floats | None

    @property
    def std(self) -> Floats:
        return np.sqrt(self.variance)


def encode_aggregates(
    encoder: Encoder,
    aggregates: "MatrixLike | Groups",
    covariance: bool,
    space_shape: tuple[int, ...],
) -> aggregate_pb2.Aggregates:
    if not isinstance(aggregates, Groups):
        matrix = encoder.matrix(copy_matrix("aggregates", aggregates))
        return aggregate_pb2.Aggregates(matrix=matrix, skip_covariance=not covariance)
    arrays = {}
    for name, value in vars(aggregates).items():
        if value is not None:
            per_point = name in ("regions", "areas")
            values = field(name, value, space_shape) if per_point else vector(name, value)
            arrays[name] = encoder.array(values)
    groups = aggregate_pb2.Groups(**arrays)
    return aggregate_pb2.Aggregates(groups=groups, skip_covariance=not covariance)


def decode_aggregates(reply: Reply) -> AggregatePosterior:
    return AggregatePosterior(
        reply["aggregate.mean"],
        reply["aggregate.variance"],
        reply.get("aggregate.prior_variance"),
        reply.get("aggregate.covariance"),
    )
