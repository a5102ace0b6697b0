"""Calls that the server runs by itself, and whose results it keeps."""

import hashlib
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, Generic, ParamSpec, Protocol, TypeVar, overload

from google.protobuf import json_format, message_factory

from hcov._arrays import Floats
from hcov._call import new_id
from hcov._encoder import Encoder
from hcov._errors import ConflictError, InvalidArgumentError, warn
from hcov._listings import JobSummary, decode_job
from hcov._reply import Reply, Report
from hcov._transport import SERVICE, rpc_of
from hcov.v1 import job_pb2

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Other = TypeVar("Other")


class _Client(Protocol):
    def _ask(self, request: Any, encoder: Encoder | None = None) -> list[Any]: ...
    def _gather(self, request: Any, collector: Callable[[], Reply]) -> Reply: ...


# What to do with the next computing request, in place of sending it.
Diversion = Callable[[_Client, Any, Encoder, Callable[[], Reply]], Reply]
diversion: ContextVar[Diversion | None] = ContextVar("diversion", default=None)


def _diverted(instead: Diversion, call: Callable[[], Result]) -> Result:
    token = diversion.set(instead)
    try:
        result = call()
        if diversion.get() is not None:
            raise InvalidArgumentError("job: the call asked the server to compute nothing")
        return result
    finally:
        diversion.reset(token)


@dataclass(frozen=True)
class JobResult:
    """The results of a job as the protocol names them, for when its inputs are not at hand."""

    # Such as "mean" and "aggregate.variance". Those of a filter's history have the number of their
    # block after a dot, from 0.
    arrays: dict[str, Floats]
    summary: list[dict[str, Any]]  # The other replies.
    report: Report


class _AnyReply(Reply):
    def __init__(self) -> None:
        super().__init__()
        self.history: dict[str, Floats] = {}
        self.others: list[dict[str, Any]] = []

    def append(self, event: Any) -> None:
        super().append(event)
        name = event.WhichOneof("event")
        if name in self._messages and name != "report":
            self.others.append(json_format.MessageToDict(event, preserving_proto_field_name=True))
        if name == "block_start":
            for key in list(self._arrays):
                self.history[f"{key}.{len(self.others) - 1}"] = self.pop(key)

    def result(self) -> JobResult:
        return JobResult(
            self.history | {key: self[key] for key in self._arrays}, self.others, self.report
        )


class _Unwrapping(Reply):
    """Hands the replies that a job kept to the collector of their own RPC."""

    def __init__(self, rpc: str, inner: Reply) -> None:
        super().__init__()
        self.inner = inner
        self._kind = message_factory.GetMessageClass(SERVICE.methods_by_name[rpc].output_type)

    def append(self, event: Any) -> None:
        if event.HasField("reply"):
            self.inner.append(self._kind.FromString(event.reply))


class Job(Generic[Result]):
    """From `detach`, or by name from `Client.job`."""

    def __init__(
        self, client: _Client, name: str, call: Callable[[], Result] | None = None
    ) -> None:
        self.name = name
        self._client = client
        self._call = call

    def __repr__(self) -> str:
        return f"Job({self.name!r})"

    def _find(self) -> Any:
        return self._client._ask(job_pb2.ListJobsRequest(name=self.name))[0].job

    @property
    def status(self) -> JobSummary:
        return decode_job(self._find())

    def cancel(self, owner: str = "") -> None:
        """Stops it if it runs, and deletes it with its results. An admin may name its `owner`."""
        self._client._ask(job_pb2.CancelJobRequest(name=self.name, owner=owner))

    @overload
    def wait(self, /) -> Result: ...
    @overload
    def wait(self, call: Callable[..., Other], /, *args: Any, **kwargs: Any) -> Other: ...
    def wait(self, call: Any = None, /, *args: Any, **kwargs: Any) -> Any:
        """Returns what the detached call would have, or raises what it would have.

        A job from `Client.job` needs that call again, as `detach` got it. Without it, the result
        is a `JobResult`.
        """
        again = self._call if call is None else lambda: call(*args, **kwargs)
        if again is not None:
            return _diverted(self._collect, again)
        result: JobResult = self._replies(self._find().rpc, _AnyReply).result()
        for message in result.report.warnings:
            warn(message)
        return result

    def _replies(self, rpc: str, collector: Callable[[], Reply]) -> Any:
        request = job_pb2.WaitJobRequest(name=self.name)
        outer: Any = self._client._gather(request, lambda: _Unwrapping(rpc, collector()))
        return outer.inner

    def _collect(
        self, _: _Client, request: Any, __: Encoder, collector: Callable[[], Reply]
    ) -> Reply:
        job, digest = self._find(), hashlib.sha256(request.SerializeToString()).hexdigest()
        if (job.rpc, job.request_digest) != (rpc_of(request), digest):
            raise ConflictError(
                f"job: {self.name!r} was submitted with other inputs than these; "
                "client.job(name).wait() gives its arrays without them"
            )
        reply: Reply = self._replies(job.rpc, collector)
        return reply


class _Detached(BaseException):
    """Leaves the call, past any handler of errors."""

    def __init__(self, client: _Client, name: str) -> None:
        self.client, self.name = client, name


def _submit(client: _Client, request: Any, encoder: Encoder, _: Callable[[], Reply]) -> Reply:
    name = new_id()
    client._ask(
        job_pb2.SubmitJobRequest(
            name=name, rpc=rpc_of(request), request=request.SerializeToString()
        ),
        encoder,
    )
    raise _Detached(client, name)


def detach(
    call: Callable[Arguments, Result], /, *args: Arguments.args, **kwargs: Arguments.kwargs
) -> Job[Result]:
    """Leaves a call to the server, which goes on with it even if this program ends.

    job = hcov.detach(hcov.fit, Q, values, noise=0.01)
    fitted = job.wait()
    """

    def again() -> Result:
        return call(*args, **kwargs)

    try:
        _diverted(_submit, again)
    except _Detached as detached:
        return Job(detached.client, detached.name, again)
    raise InvalidArgumentError("job: the call caught what was meant to leave it")
