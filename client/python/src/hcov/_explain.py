"""Plans of calls, in place of their answers."""

from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from typing import ParamSpec

from hcov._errors import InvalidArgumentError

Arguments = ParamSpec("Arguments")

explaining: ContextVar[bool] = ContextVar("explaining", default=False)


@dataclass(frozen=True)
class Plan:
    """How a call would be answered from a cold cache. The figures are estimates."""

    route: str
    seconds: float
    bytes: float  # At the peak.


class Planned(BaseException):
    """Carries a plan out of the call, past any handler of errors."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan


def explain(
    call: Callable[Arguments, object], /, *args: Arguments.args, **kwargs: Arguments.kwargs
) -> Plan:
    """The route, time and memory of a product, solve, inversion, kriging or draw, without doing it.

    plan = hcov.explain(hcov.krige, Q, sites, values, noise=0.01, variance=True)
    """
    token = explaining.set(True)
    try:
        call(*args, **kwargs)
    except Planned as planned:
        return planned.plan
    finally:
        explaining.reset(token)
    raise InvalidArgumentError("explain: the call asked the server to compute nothing")
