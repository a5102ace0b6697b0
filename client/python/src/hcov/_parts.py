"""Sums, multiples and blocks of models."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hcov._encoder import Dense
from hcov._errors import InvalidArgumentError
from hcov._model import Model
from hcov.kernels import Kernel

MOST_TERMS = 256  # That a server takes in one model.


class UnknownPartError(InvalidArgumentError, KeyError):
    __str__ = Exception.__str__  # KeyError would put the message in quotes.


@dataclass(frozen=True)
class Part:
    model: Model
    rows: slice  # Its unknowns among all.


def scaled(model: Model, factor: float) -> Model:
    return replace(model, multiple=model.multiple * factor)


def terms_of(model: Model) -> tuple[Model, ...]:
    if not model.has_own_parts or model.part_names:
        return (model,)
    return tuple(scaled(term, model.multiple) for term in model.parts)


def sum_of(*models: Model) -> Model:
    terms = tuple(term for model in models for term in terms_of(model))
    located = max(terms, key=lambda term: (bool(term.grid or term.points), bool(term.time_count)))
    return Model(
        located.space_shape,
        "auto",
        None,
        grid=located.grid,
        points=located.points,
        lonlat=located.lonlat,
        mask=located.mask,
        time_count=located.time_count,
        times=located.times,
        variables=located.variables,
        parts=terms,
    )


def blocks_of(parts: Mapping[str, Model]) -> Model:
    unknowns = sum(part.unknowns for part in parts.values())
    return Model((unknowns,), "auto", None, parts=tuple(parts.values()), part_names=tuple(parts))


def _variables_of(model: Model) -> dict[str, Part]:
    points, found = math.prod(model.space_shape), {}
    for number, name in enumerate(model.variables):
        rows = slice(number * points, (number + 1) * points)
        own = replace(model, time_count=0, time_covariance=None, variables=(), parts=())
        if model.time_covariance is None:  # The server knows no model by this name.
            own = replace(own, name=f"{model.name}/{name}")
        else:
            own = scaled(own, float(model.time_covariance.values[number, number]))
        if model.scale:
            own = replace(own, scale=Dense(model.scale.values[rows]))
        found[name] = Part(own, rows)
    return found


def parts_of(model: Model) -> dict[str, Part]:
    """The blocks or variables of a model. Those of a sum add up its terms', where these fit."""
    if model.variables and not model.has_own_parts:
        return _variables_of(model)
    if model.parts and not model.part_names:
        found: dict[str, Part] = {}
        for term in terms_of(model):
            own = parts_of(term)
            for name in own.keys() & found.keys():
                if own[name].rows == found[name].rows:
                    found[name] = Part(sum_of(found[name].model, own[name].model), own[name].rows)
            found = found or own
        return found
    found, first = {}, 0
    for name, part in zip(model.part_names, model.parts, strict=True):
        found[name] = Part(scaled(part, model.multiple), slice(first, first + part.unknowns))
        first += part.unknowns
    return found


def chosen_parts(field: str, model: Model, names: Iterable[object]) -> dict[str, Part]:
    """The parts of these names, in the order of their unknowns."""
    parts, wanted = parts_of(model), list(names)
    known = f"its parts are {', '.join(map(repr, parts))}" if parts else "only Blocks have parts"
    for name in wanted:
        if name not in parts:
            raise UnknownPartError(f"{field}: the prior has no part {name!r}; {known}")
    return {name: part for name, part in parts.items() if name in wanted}


def refitted(model: Model, terms: Iterator[Any]) -> Model:
    """The model with a fit's values in place of its own. It takes as many terms as it has."""
    if model.has_own_parts:
        return replace(model, parts=tuple(refitted(p, terms) for p in model.parts), multiple=1.0)
    own = tuple(next(terms) for _ in range(model.published_terms))
    kernel, time_kernel = (Kernel(k) if k else None for k in (own[0].kernel, own[0].time_kernel))
    if model.name:
        return replace(model, kernel=kernel, fitted=own, multiple=1.0)
    if own[0].coregionalization:
        between = np.reshape(own[0].coregionalization, (model.time_count,) * 2)
        model = replace(model, time_covariance=Dense(between))
    return replace(model, kernel=kernel, time_kernel=time_kernel, multiple=own[0].multiple)
