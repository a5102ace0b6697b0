"""Point data with a column per variable, or a row per time, as one list of observations."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from hcov._arrays import Floats, is_sparse, real_array
from hcov._errors import require
from hcov._measurements import Sites
from hcov._model import Model


@dataclass(frozen=True, eq=False)
class Stacking:
    """Every site has an observation, or NaN, at each level: a variable or a time."""

    model: Model
    levels: Floats
    sites: int
    by_columns: bool  # Whether the user's tables have a column per level.

    @classmethod
    def of(cls, model: Model, sites: int, observations: Any, times: Any = None) -> Self | None:
        """None for observations that are one list already."""
        levels = np.arange(float(model.time_count)) if model.times is None else model.times.values
        levels = levels if times is None else real_array("site_times", times).reshape(-1)
        count = len(levels)
        if model.variables and isinstance(observations, Mapping):
            return cls(model, levels, sites, by_columns=True)
        shape = real_array("observations", observations).shape
        if not model.time_count or len(shape) != 2:
            return None
        shapes = [(sites, count), (count, sites)][:: 1 if model.variables else -1]
        if shape not in shapes and shape[1] == 1:
            return None
        rule = (
            "a row per site and a column per variable"
            if model.variables
            else "a row per time and a column per site"
        )
        require(
            shape in shapes, f"observations: shape {shape}; it must be {shapes[0]}, with {rule}"
        )
        return cls(model, levels, sites, (shape == shapes[0]) == bool(model.variables))

    def flat(self, name: str, value: Any) -> Any:
        """From a table like the observations', or a value per variable or per site."""
        variables, count = self.model.variables, len(self.levels)
        if variables and isinstance(value, Mapping):
            require(
                set(value) == set(variables), f"{name}: it must have the keys {list(variables)}"
            )
            columns = [real_array(name, value[key]) for key in variables]
            fits = all(column.shape in ((), (self.sites,)) for column in columns)
            require(fits, f"{name}: each variable must have one value, or one per site")
            return np.concatenate([np.broadcast_to(column, self.sites) for column in columns])
        if value is None or is_sparse(value) or hasattr(value, "_model"):
            return value
        if variables and set(getattr(value, "columns", ())) == set(variables):
            value = value[list(variables)]
        array = real_array(name, value)
        if array.shape == ((self.sites, count) if self.by_columns else (count, self.sites)):
            return (array.T if self.by_columns else array).reshape(-1)
        if variables and array.shape == (count,):
            return np.repeat(array, self.sites)
        return np.tile(array, count) if array.shape == (self.sites,) else array

    def spread(self, sites: Sites, prior_mean: Any) -> Sites:
        """With a row for each observation. A prior mean per variable holds at the sites too."""
        given: dict[str, Any] = {
            name.removeprefix("site_"): own.values for name, own in sites._arrays.items()
        }
        if "prior_mean" not in given and (each := per_variable(self.model, prior_mean)) is not None:
            given["prior_mean"] = np.repeat(each, self.sites)
        rows = np.tile(np.arange(self.sites), len(self.levels))
        for name, own in given.items():
            if name in ("scale", "prior_mean"):
                given[name] = self.flat(f"site_{name}", own)
            elif len(own) == self.sites:
                given[name] = own[rows]
        return Sites(given.pop("sites"), times=np.repeat(self.levels, self.sites), **given)


def per_variable(model: Model, given: Any) -> Floats | None:
    """If it is one number for each variable. A dict may leave out zeros."""
    if not model.variables:
        return None
    if isinstance(given, Mapping):
        is_plain = set(given) <= set(model.variables) and not any(map(np.ndim, given.values()))
        return (
            np.array([given.get(name, 0) for name in model.variables], float) if is_plain else None
        )
    array = real_array("prior_mean", given)
    return array if array.shape == (len(model.variables),) else None


def by_variable(model: Model, drift: Any) -> Any:
    """A list of trends, or one table on the points, as a dict with one for each variable."""
    names = model.variables
    if not names or isinstance(drift, str | Mapping):
        return drift
    if isinstance(drift, list | tuple) and any(isinstance(own, str) for own in drift):
        require(len(drift) == len(names), f"drift: {len(drift)} trends, for {len(names)} variables")
        return dict(zip(names, drift, strict=True))
    is_on_points = real_array("drift", drift).shape[:1] == (model.unknowns // len(names),)
    return dict.fromkeys(names, drift) if is_on_points else drift
