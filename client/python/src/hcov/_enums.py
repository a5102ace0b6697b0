"""The protocol's enumerations by the names that users write, such as "h2" or "random-walk"."""

from typing import Any

from hcov._errors import require
from hcov.v1 import filter_pb2, job_pb2, model_pb2, report_pb2, solve_pb2, survey_pb2


class Names:
    def __init__(self, field: str, enumeration: Any, unspecified: str | None = "auto") -> None:
        self._field = field
        prefix = enumeration.Name(0).removesuffix("UNSPECIFIED")
        self._values: dict[str, int] = {unspecified: 0} if unspecified else {}
        for name, value in enumeration.items()[1:]:
            self._values[name.removeprefix(prefix).lower().replace("_", "-")] = value

    def encode(self, name: str) -> Any:
        require(
            isinstance(name, str) and name in self._values,
            f"{self._field}: {name!r}; it must be one of {', '.join(self._values)}",
        )
        return self._values[name]

    def decode(self, value: int) -> str:
        """A newer server may know more of them."""
        return next((name for name, known in self._values.items() if known == value), "other")


ALGORITHMS = Names("algorithm", filter_pb2.FilterAlgorithm)
CACHE_OUTCOMES = Names("cache", report_pb2.CacheOutcome, None)
JOB_STATES = Names("state", job_pb2.JobState, None)
METHODS = Names("method", model_pb2.Method)
SOLVERS = Names("solver", solve_pb2.Solver)
TRENDS = Names("drift", survey_pb2.Trend, None)
