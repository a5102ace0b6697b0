"""The empirical variogram of point data, beside that of a model."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from hcov._arrays import Floats, number, whole_number
from hcov._covariance import Covariance, model_of
from hcov._encoder import Encoder
from hcov._errors import require
from hcov._grid import Grid
from hcov._reply import Report
from hcov._survey import CONSTANT, Drift, DriftLike
from hcov.v1 import variogram_pb2


@dataclass(frozen=True, eq=False)
class Variogram:
    """The first four have a value per bin, and with angles a row per angle. NaN marks no pairs."""

    pairs: Floats
    lags: Floats  # Their mean distance.
    semivariances: Floats
    model: Floats | None  # At those lags.
    curves: Floats | None  # The model at even lags: those are its first row.
    angles: tuple[float | str, ...]
    report: Report


def _directions(angles: Sequence[float | str], on: Covariance) -> Floats:
    dimension = len(on.grid.axes) if on.grid else 0 if on.points is None else on.points.shape[1]
    require(dimension in (2, 3), "angles: they need sites in 2-D or 3-D")
    directions = np.zeros((len(angles), dimension))
    for direction, angle in zip(directions, angles, strict=True):
        if isinstance(angle, str) and angle == "z" and dimension == 3:
            direction[2] = 1
        else:
            radians = np.radians(number("angles", angle))
            direction[:2] = np.cos(radians), np.sin(radians)
    return directions


def variogram(
    sites: "ArrayLike | Grid | Covariance",
    observations: ArrayLike,
    *,
    bins: int = 15,
    max_lag: float | None = None,
    angles: Sequence[float | str] = (),
    angle_tolerance: float | None = None,
    drift: DriftLike = CONSTANT,
    noise: float = 0.0,
    lonlat: bool = False,
) -> Variogram:
    """Half the mean squared difference of the observations, by distance.

    sites: where they lie. A `Covariance` on them, such as a fit's `prior`, is also the model to
        compare, together with `noise`.
    max_lag: by default a third of the diagonal of the box around the sites.
    angles: directions in degrees, counter-clockwise from x; "z" is the vertical.
    angle_tolerance: how far a pair may turn from one; by default 90 / their number, or 22.5 in 3-D.
    drift: a trend that is taken out first, by least squares.
    """
    has_model, encoder, angles = isinstance(sites, Covariance), Encoder(), tuple(angles)
    require(has_model or noise == 0, "noise: it belongs to a model; give a Covariance as the sites")
    require(not (has_model and lonlat), "lonlat: a Covariance has its own; give it there")
    on = sites if isinstance(sites, Covariance) else Covariance(sites, "nugget", lonlat=lonlat)
    request = variogram_pb2.VariogramRequest(
        drift=Drift(drift).encode(encoder),
        bins=whole_number("bins", bins, least=1),
        directions=encoder.array(_directions(angles, on) if angles else None),
        model_noise=number("noise", noise) if has_model else None,
    )
    for name, value in (("max_lag", max_lag), ("angle_tolerance", angle_tolerance)):
        if value is not None:
            require(number(name, value) > 0, f"{name}: {value}; it must be positive")
            setattr(request, name, value)
    encoder.operand(model_of(on).per_unknown("observations", observations), request.observations)
    reply = on._compute(request, encoder)

    def by_angle(name: str) -> Floats:
        return reply[name].T if angles else reply[name][:, 0]

    return Variogram(
        by_angle("pairs"),
        by_angle("lags"),
        by_angle("semivariances"),
        by_angle("model") if has_model else None,
        reply["curves"].T if has_model else None,
        angles,
        reply.report,
    )
