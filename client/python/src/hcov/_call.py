"""One call's deadline, retries and errors."""

import contextlib
import random
import secrets
import time
from collections.abc import Callable
from typing import Any, TypeVar

import grpc
from grpc import StatusCode

from hcov import _errors
from hcov._link import Link
from hcov._progress import ProgressCallback
from hcov.v1 import job_pb2

Result = TypeVar("Result")

ROUTE_KEY = "hcov-route"
_ANSWERED_KEY = "hcov-answered"
_JOINED_KEY = "hcov-joined"

_POLL_SECONDS = 0.05
_FIRST_CONTACT_SECONDS = 2.0
_FIRST_PAUSE_SECONDS = 0.05
_LONGEST_PAUSE_SECONDS = 2.0
# Beyond this a deadline is as good as none, and could overflow the clock.
_LONGEST_SECONDS = 1e8
# If this very request is what brings servers down, it must not do so for ever.
_MOST_LOST_CONNECTIONS = 4

# CANCELLED comes from a server that is stopping.
_TRANSIENT = (StatusCode.UNAVAILABLE, StatusCode.CANCELLED)
# Behind a balancer the connection outlives a replica, whose death shows as an HTTP error, a reset
# stream or one without a status.
_MAYBE_LOST = (*_TRANSIENT, StatusCode.INTERNAL, StatusCode.UNKNOWN)
_ERRORS = {
    StatusCode.INVALID_ARGUMENT: _errors.InvalidArgumentError,
    StatusCode.OUT_OF_RANGE: _errors.NumericalError,
    StatusCode.RESOURCE_EXHAUSTED: _errors.ResourceExhaustedError,
    StatusCode.NOT_FOUND: _errors.NotFoundError,
    StatusCode.ABORTED: _errors.ConflictError,
    StatusCode.PERMISSION_DENIED: _errors.PermissionDeniedError,
}

# Not the module's own generator, which the user may have seeded.
_jitter = random.SystemRandom()


def finish(future: Any, meanwhile: Callable[[], object]) -> None:
    """Waits for an RPC, and cancels it if anything, such as Ctrl-C, ends the wait."""
    try:
        while True:
            try:
                future.result(_POLL_SECONDS)
                return
            except grpc.FutureTimeoutError:
                meanwhile()
    finally:
        future.cancel()


def trailer(rpc: Any, key: str) -> str:
    """Of an RPC that has ended. Empty if there is none."""
    return str(dict(rpc.trailing_metadata() or ()).get(key, ""))


def _has_joined(rpc: Any) -> bool:
    """Whether it found the work of an earlier attempt still going on."""
    return _JOINED_KEY in dict(rpc.initial_metadata() or ())


def _is_lost(failure: grpc.RpcError) -> bool:
    """Whether the status stands for an answer that never came."""
    return failure.code() in _MAYBE_LOST and not trailer(failure, _ANSWERED_KEY)


def new_id() -> str:
    """For a call or a job."""
    return secrets.token_hex(8)


class Call:
    def __init__(self, link: Link, show: ProgressCallback, route: str, explains: bool) -> None:
        self.link = link
        self.show = show
        settings = link.settings
        self._metadata = [("authorization", f"Bearer {settings.token}")] if settings.token else []
        if settings.private_cache:
            self._metadata.append(("hcov-cache", "private"))
        if explains:
            self._metadata.append(("hcov-explain", "1"))
        if route:
            self._metadata.append((ROUTE_KEY, route))
        # A private server cannot lose its client, so it need not wait for one.
        self._id = "" if link.server else new_id()
        if self._id:
            self._metadata.append(("hcov-call", self._id))
        self._start = time.monotonic()
        self._waited = 0.0

    def options(self) -> dict[str, Any]:
        """For each RPC that is part of this call."""
        timeout = self._time_left() if self.link.settings.timeout else None
        return {"metadata": self._metadata, "timeout": timeout}

    def run(self, attempt: Callable[[], Result], *, repeatable: bool) -> Result:
        """`repeatable` says whether a request of unknown fate may be sent again."""
        try:
            return self._retry(attempt, repeatable)
        except _errors.DeadlineExceededError:
            raise
        except BaseException:
            if self._id in self.link.at_work:
                self._stop_work()
            raise
        finally:
            self.link.at_work.pop(self._id, None)

    def note_at_work(self) -> None:
        """Until the server has answered, it would go on for a retry."""
        if self._id:
            self.link.at_work[self._id] = self._stop_work

    def _stop_work(self) -> None:
        """A server cannot tell a cancelled stream from a lost one."""
        with contextlib.suppress(grpc.RpcError, ValueError):
            cancel: Any = self.link.channel.unary_unary("/hcov.v1.HcovService/CancelCall")
            request = job_pb2.CancelCallRequest(id=self._id)
            cancel(request.SerializeToString(), timeout=1, metadata=self._metadata)

    def _retry(self, attempt: Callable[[], Result], repeatable: bool) -> Result:
        lost_connections, pause = 0, _FIRST_PAUSE_SECONDS
        if not (repeatable and self.link.was_reached):
            self._await_connection()
        while True:
            try:
                result = attempt()
            except grpc.RpcError as failure:
                _errors.require(not self.link.is_closed, "client: it is closed")
                if _has_joined(failure):
                    lost_connections, pause, self._waited = 0, _FIRST_PAUSE_SECONDS, 0.0
                if _is_lost(failure):
                    lost_connections += 1
                    may_repeat = repeatable and lost_connections < _MOST_LOST_CONNECTIONS
                else:
                    self.link.at_work.pop(self._id, None)
                    may_repeat = failure.code() in _TRANSIENT
                    self.link.was_reached |= may_repeat
                if not may_repeat or self._patience_left() <= 0:
                    raise self._error(failure) from None
            else:
                self.link.was_reached = True
                return result
            # Jitter keeps clients that were refused together from returning together.
            self._pause(_jitter.uniform(pause / 2, pause))
            pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)
            self._await_connection()

    def _time_left(self) -> float:
        timeout = min(self.link.settings.timeout or _LONGEST_SECONDS, _LONGEST_SECONDS)
        left = timeout - (time.monotonic() - self._start)
        if left <= 0:
            raise self._timed_out()
        return left

    def _patience_left(self) -> float:
        most = _LONGEST_SECONDS if self.link.was_reached else _FIRST_CONTACT_SECONDS
        return min(self.link.settings.retry, most) - self._waited

    def _while_waiting(self) -> None:
        if self.link.server:
            self.link.server.revive()
        if self.link.was_reached:
            self.show("waiting for the server", 0.0)

    def _await_connection(self) -> None:
        """If patience runs out, the next RPC fails and tells why.

        grpcio does not tell a channel's state. Any answer to a health check shows it, though.
        """
        if (patience := self._patience_left()) <= 0:
            return
        check: Any = self.link.channel.unary_unary("/grpc.health.v1.Health/Check")
        before, timeout = time.monotonic(), min(patience, self._time_left())
        try:
            finish(check.future(b"", timeout=timeout, wait_for_ready=True), self._while_waiting)
            self.link.was_reached = True
        except grpc.RpcError as failure:
            if failure.code() == StatusCode.DEADLINE_EXCEEDED:
                self._waited += patience
                return
            self.link.was_reached |= not _is_lost(failure)
        self._waited += time.monotonic() - before

    def _pause(self, seconds: float) -> None:
        self._while_waiting()
        seconds = min(seconds, self._patience_left(), self._time_left())
        time.sleep(seconds)
        self._waited += seconds

    def _timed_out(self) -> _errors.Error:
        settings = self.link.settings
        return _errors.DeadlineExceededError(
            f"no answer from the server at {settings.address} within the timeout of "
            f"{settings.timeout} s"
        )

    def _error(self, failure: grpc.RpcError) -> _errors.Error:
        code, message = failure.code(), failure.details() or ""
        server = f"the server at {self.link.settings.address}"
        if code in _ERRORS:
            return _ERRORS[code](message)
        if code == StatusCode.DEADLINE_EXCEEDED:
            return self._timed_out()
        if code == StatusCode.UNAUTHENTICATED:
            return _errors.UnauthenticatedError(f"{server} refused access: {message}")
        if code == StatusCode.UNIMPLEMENTED:
            return _errors.InternalError(f"{server} is too old for this call, or is no hcovd")
        if code in _TRANSIENT or _is_lost(failure):
            # gRPC puts the cause last, behind the layers that passed it on.
            cause = message.partition("last error: ")[2].partition(": ")[2] or message
            advice = "" if self.link.was_reached else f"; {self.link.advice()}"
            return _errors.UnavailableError(f"{server} is unavailable: {cause}{advice}")
        return _errors.InternalError(f"the call failed with gRPC status {code.name}: {message}")
