"""Connections to servers, and the default one."""

import os
import threading
import weakref
from collections.abc import Callable
from typing import Any, Protocol, Self, Unpack

from hcov import _listings
from hcov._conversation import Conversation
from hcov._encoder import Encoder, checked_name
from hcov._errors import InternalError, warn
from hcov._explain import Planned, explaining
from hcov._jobs import Job, JobResult, diversion
from hcov._link import Link
from hcov._listings import (
    CacheEntry,
    CallSummary,
    EntryDetails,
    FilterSummary,
    JobSummary,
    PublishedModel,
)
from hcov._model import Model
from hcov._private_server import PrivateServer
from hcov._reply import Reply
from hcov._route import route_of_published
from hcov._settings import Options, Settings, patience, shared_server
from hcov._transport import send
from hcov.v1 import array_pb2, cache_pb2, filter_pb2, job_pb2, published_pb2


class _HasModel(Protocol):
    """A `Covariance`, which knows its client, and so is not known here."""

    _model: Model


def _private_link(options: Options) -> Link:
    timeout, retry = patience(options)
    store = options.get("store")
    given = {"memory": options.get("memory"), "store": store and os.path.abspath(store)}
    server = PrivateServer([f"--{flag}={value}" for flag, value in given.items() if value])
    return Link(Settings(server.address, timeout, retry), server)


class Client:
    """A connection to a server, which threads may share. It takes the arguments of `connect`.

    A pickled client carries its token, and reaches the same server without owning it.
    """

    def __init__(self, address: str | None = None, **options: Unpack[Options]) -> None:
        if unknown := options.keys() - Options.__annotations__.keys():
            raise TypeError(f"no option {min(unknown)!r}; use {', '.join(Options.__annotations__)}")
        if address is None:
            address = os.environ.get("HCOV_SERVER") or None
        link = _private_link(options) if address is None else Link(shared_server(address, options))
        self._adopt(link)
        self._progress = options.get("progress")

    def _adopt(self, link: Link) -> None:
        self._link = link
        self._close = weakref.finalize(self, link.close)  # It also runs at exit.

    def __getstate__(self) -> Settings:
        return self._link.settings

    def __setstate__(self, settings: Settings) -> None:
        self._adopt(Link(settings))
        self._progress = False

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __repr__(self) -> str:
        return f"Client({self.address!r})"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def address(self) -> str:
        return self._link.settings.address

    def close(self) -> None:
        """Also stops a private server."""
        self._close()

    def _ask(self, request: Any, encoder: Encoder | None = None) -> list[Any]:
        return send(self._link, request, encoder or Encoder(), list, self._progress)

    def _gather(self, request: Any, collector: Callable[[], Reply]) -> Reply:
        return send(self._link, request, Encoder(), collector, self._progress)

    def _compute(
        self,
        request: Any,
        encoder: Encoder,
        conversation: Conversation | None = None,
        collector: Callable[[], Reply] = Reply,
    ) -> Reply:
        if instead := diversion.get():
            diversion.set(None)
            reply = instead(self, request, encoder, collector)
        else:
            reply = send(self._link, request, encoder, collector, self._progress, conversation)
        if explaining.get():
            raise Planned(reply.plan)
        for message in reply.report.warnings:
            warn(message)
        return reply

    def entries(self) -> list[CacheEntry]:
        """The cache entries that this user can see: what was built, and then its inputs."""
        replies = self._ask(cache_pb2.ListEntriesRequest())
        return [_listings.decode_entry(reply.entry) for reply in replies]

    def describe(self, entry: CacheEntry | str) -> EntryDetails:
        """An entry with its ranks and blocks. An id may be cut to 8 digits."""
        (reply,) = self._ask(cache_pb2.DescribeEntryRequest(id=_id_of(entry)))
        return _listings.decode_details(reply)

    def pin(self, entry: CacheEntry | str) -> None:
        """Keeps an entry in memory."""
        self._ask(cache_pb2.PinEntryRequest(id=_id_of(entry)))

    def unpin(self, entry: CacheEntry | str) -> None:
        self._ask(cache_pb2.PinEntryRequest(id=_id_of(entry), unpin=True))

    def evict(self, entry: CacheEntry | str) -> None:
        """Drops an entry from memory and from the store, pinned or not, and those built on it."""
        self._ask(cache_pb2.EvictEntryRequest(id=_id_of(entry)))

    def publish(self, name: str, covariance: _HasModel) -> PublishedModel:
        """Lets every user have it from `Covariance.published`, at a tolerance of their own."""
        encoder = Encoder()
        model = covariance._model.encode(encoder)
        encoder.route = route_of_published(checked_name(name))
        pending = [model]
        while pending:
            pending[-1].ClearField("method")
            pending[-1].ClearField("tolerance")
            pending += [part.model for part in pending.pop().parts]
        request = published_pb2.PublishModelRequest(name=name, model=model)
        (reply,) = self._ask(request, encoder)
        return _listings.decode_model(reply.model)

    def models(self) -> list[PublishedModel]:
        """The published models of all users, by name."""
        replies = self._ask(published_pb2.ListModelsRequest())
        return [_listings.decode_model(reply.model) for reply in replies]

    def withdraw(self, name: str) -> None:
        """Deletes a published model."""
        self._ask(published_pb2.DeleteModelRequest(name=checked_name(name)))

    def filters(self, all_users: bool = False) -> list[FilterSummary]:
        """This user's filters, by name. An admin may ask for everyone's."""
        replies = self._ask(filter_pb2.ListFiltersRequest(all_users=all_users))
        return [_listings.decode_filter(reply.filter) for reply in replies]

    def delete_filter(self, name: str, owner: str) -> None:
        """For an admin: deletes anyone's filter."""
        # A server that knows no owners would delete this user's own filter of that name.
        if not all(own.owner for own in self.filters()):
            raise InternalError("the server is too old to delete others' filters")
        owner = checked_name(owner, "owner")
        self._ask(filter_pb2.DeleteFilterRequest(name=checked_name(name), owner=owner))

    def jobs(self, all_users: bool = False) -> list[JobSummary]:
        """This user's jobs, oldest first. An admin may ask for everyone's."""
        replies = self._ask(job_pb2.ListJobsRequest(all_users=all_users))
        return [_listings.decode_job(reply.job) for reply in replies]

    def job(self, name: str) -> Job[JobResult]:
        """The job that `detach` or `--detach` made under this name."""
        return Job(self, checked_name(name))

    def calls(self) -> list[CallSummary]:
        """This user's calls in progress, or for an admin everyone's, oldest first."""
        replies = self._ask(job_pb2.ListCallsRequest())
        return [_listings.decode(CallSummary, reply.call) for reply in replies]

    def cancel(self, call: CallSummary | str) -> None:
        """Stops one of those."""
        name = call.id if isinstance(call, CallSummary) else checked_name(call, "id")
        self._ask(job_pb2.CancelCallRequest(id=name))


def _id_of(entry: CacheEntry | str) -> str:
    return entry.id if isinstance(entry, CacheEntry) else checked_name(entry, "id")


# The clients that `connect` made. The last that is open is the default.
_connected: list[weakref.ref[Client]] = []
# These live on without a reference of the user's. Of the private ones only the latest does, so that
# running a notebook's first cell again does not pile up servers.
_kept: list[Client] = []
# One per process, since a fork may copy a lock that is held.
_locks: dict[int, threading.Lock] = {}


def connect(address: str | None = None, **options: Unpack[Options]) -> Client:
    """Checks that a server answers, and makes it the default until the client is closed.

    `address` is HOST:PORT or unix:PATH. Without it or HCOV_SERVER, this starts a private hcovd,
    from HCOV_BIN, the wheel hcov-programs or PATH, which stops with the client or this process.

    These options fall back on variables such as HCOV_TLS_CA:
        token, token_file: who you are.
        tls, tls_ca: use TLS, trusting the system's authorities or those of a PEM file.
        tls_cert, tls_key: PEM files for mutual TLS.
        allow_insecure: send the token to another machine even without TLS.
        private_cache: share no cache entries with other users.
        timeout: seconds for each call as a whole; by default no limit.
        retry: seconds to wait for a busy or restarting server; by default 30.

    And these do not:
        progress: True, False, or a function of the stage and its fraction done. By default a
            terminal or a notebook gets bars.
        memory, store: a private server's budget, such as "8GiB", and its folder on disk.
    """
    client = Client(address, **options)
    try:
        client._ask(array_pb2.FindMissingRequest())
    except BaseException:
        client.close()
        raise
    _connected.append(weakref.ref(client))
    _kept[:] = [
        *(k for k in _kept if not (k._link.is_closed or (k._link.server and client._link.server))),
        client,
    ]
    return client


def chosen_or_default(client: Client | None) -> Client:
    if client is not None:
        return client
    with _locks.setdefault(os.getpid(), threading.Lock()):
        while _connected:
            if (latest := _connected[-1]()) and not latest._link.is_closed:
                return latest
            _connected.pop()
        return connect()
