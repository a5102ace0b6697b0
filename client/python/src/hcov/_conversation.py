"""The one RPC in which the server asks and the client answers."""

import queue
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from hcov._encoder import Encoder
from hcov._forward import Respondent
from hcov._reply import Reply
from hcov.v1 import nonlinear_pb2 as wire


class Iterate(np.ndarray[Any, np.dtype[np.float64]]):
    """The field after a step: an array that also tells its `step` and its `objective`."""

    step: int
    objective: float

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()]  # What is computed from it is no iterate.


class Conversation:
    """Each attempt takes from it what to send, and hands it what arrives."""

    def __init__(
        self,
        request: wire.InvertNonlinearRequest,
        encoder: Encoder,
        respondent: Respondent,
        callback: Callable[[Iterate], object] | None,
    ) -> None:
        self.last_iterate: Any = None
        self._request = request
        self._encoder = encoder
        self._respondent = respondent
        self._callback = callback
        self._outbox: queue.SimpleQueue[Iterable[bytes] | None] = queue.SimpleQueue()

    def begin(self) -> Iterator[bytes]:
        """gRPC reads the result on its own thread. A retry goes on from the last iterate."""
        if self.last_iterate is not None:
            self._request.problem.ClearField("start")
            self._encoder.operand(self.last_iterate, self._request.problem.start)
        outbox = self._outbox = queue.SimpleQueue()
        outbox.put([self._request.SerializeToString()])
        return (message for messages in iter(outbox.get, None) for message in messages)

    def end(self) -> None:
        self._outbox.put(None)

    def hear(self, event: Any, reply: Reply) -> None:
        if event.question == wire.QUESTION_NO_MORE:
            self.end()
        elif event.HasField("question"):
            self._outbox.put(self._respondent.answer(event.question, reply.pop("operand")))
        elif event.HasField("iterate"):
            self.last_iterate = reply.pop("operand")
            if self._callback is not None:
                iterate = self.last_iterate.copy().view(Iterate)
                iterate.step, iterate.objective = event.iterate.step, event.iterate.objective
                self._callback(iterate)
