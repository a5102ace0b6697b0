"""What a posterior computes only when it is read."""

from dataclasses import dataclass, field
from typing import Any

from hcov._arrays import Floats
from hcov._client import Client, chosen_or_default
from hcov._encoder import Encoder
from hcov._errors import InternalError
from hcov._reply import optional


@dataclass(eq=False)
class Diagnostics:
    """Asks again with the same arrays, for which the server has the costly parts in its cache."""

    client: Client | None
    request: Any
    encoder: Encoder
    _known: dict[str, Any] = field(default_factory=dict)

    def _ask(self, name: str) -> Any:
        request = type(self.request)()
        request.CopyFrom(self.request)
        for unwanted in {"variance", "draws", "sampling_error", "shared"}.intersection(
            request.DESCRIPTOR.fields_by_name
        ):
            request.ClearField(unwanted)
        if name == "aggregate.averaging_kernel":
            request.aggregates.averaging_kernel, request.aggregates.skip_covariance = True, False
        else:
            request.ClearField("aggregates")
            setattr(request.diagnostics, name, True)
        if name != "log_likelihood":
            return chosen_or_default(self.client)._compute(request, self.encoder)[name]
        request.ClearField("solver")  # Iteration gives no determinant.
        summary = chosen_or_default(self.client)._compute(request, self.encoder).summary
        if (value := optional(summary, name)) is None:
            raise InternalError("the server sent no log_likelihood")
        return value

    def __getitem__(self, name: str) -> Any:
        if name not in self._known:
            self._known[name] = self._ask(name)
        return self._known[name]

    def averaging_kernel(self) -> Floats:
        return self["aggregate.averaging_kernel"]  # type: ignore[no-any-return]
