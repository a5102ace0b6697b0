"""Sends a request, with whatever arrays the server lacks. Every RPC goes through `send`."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

import grpc
from google.protobuf import message_factory

from hcov._call import ROUTE_KEY, Call, finish, trailer
from hcov._conversation import Conversation
from hcov._encoder import Blob, Encoder
from hcov._errors import ResourceExhaustedError
from hcov._explain import explaining
from hcov._link import Link
from hcov._progress import ProgressCallback, display
from hcov._reply import Reply
from hcov.v1 import array_pb2, service_pb2

Collector = TypeVar("Collector", Reply, list[Any])

SERVICE = service_pb2.DESCRIPTOR.services_by_name["HcovService"]

# A repeat of these is NOT_FOUND, or removes what someone has made since.
_UNREPEATABLE = ("CancelCall", "CancelJob", "DeleteFilter", "DeleteModel", "EvictEntry")
# The server may drop an upload between its arrival and its use, but hardly this often.
_UPLOAD_ROUNDS = 4
_MOST_DIGESTS = 10_000
_CHUNK_BYTES = (1 << 20) - 256


def send(
    link: Link,
    request: Any,
    encoder: Encoder,
    collector: Callable[[], Collector],
    progress: bool | ProgressCallback | None,
    conversation: Conversation | None = None,
) -> Collector:
    """Runs the RPC that takes `request`. Each attempt appends its replies to a new collector."""
    rpc = rpc_of(request)
    with display(progress, f"{rpc} {subject_of(request)}".strip()) as show:
        call = Call(link, show, encoder.route, collector is not list and explaining.get())

        def attempt() -> Collector:
            for _ in range(_UPLOAD_ROUNDS):
                try:
                    _upload_missing(call, encoder.uploads)
                    return _receive(call, request, collector(), conversation)
                except grpc.RpcError as failure:
                    if failure.code() != grpc.StatusCode.FAILED_PRECONDITION:
                        raise
            raise ResourceExhaustedError(
                "the server keeps dropping this request's arrays; together they exceed its memory "
                "or this user's quota of uploads"
            )

        return call.run(attempt, repeatable=rpc not in _UNREPEATABLE)


def subject_of(request: Any) -> str:
    """The name of the filter or published model that a request is about, if any."""
    name: str = getattr(request, "name", "") or getattr(getattr(request, "model", None), "name", "")
    return name


def rpc_of(request: Any) -> str:
    return str(request.DESCRIPTOR.name).removesuffix("Request")


def _receive(
    call: Call, request: Any, collector: Collector, conversation: Conversation | None = None
) -> Collector:
    method = SERVICE.methods_by_name[rpc_of(request)]
    path = f"/{SERVICE.full_name}/{method.name}"
    decode = message_factory.GetMessageClass(method.output_type).FromString
    channel: Any = call.link.channel
    has_progress = "progress" in method.output_type.fields_by_name
    if has_progress:
        call.note_at_work()
    if conversation is not None:
        replies = channel.stream_stream(path, None, decode)(conversation.begin(), **call.options())
    else:
        # On the wire, a single reply is a stream of one.
        start = channel.unary_stream(path, type(request).SerializeToString, decode)
        replies = start(request, **call.options())
    try:
        for reply in replies:
            if has_progress and reply.HasField("progress"):
                call.show(reply.progress.stage, reply.progress.fraction)
            else:
                collector.append(reply)
                if conversation is not None and isinstance(collector, Reply):
                    conversation.hear(reply, collector)
    finally:
        replies.cancel()  # After Ctrl-C or any other exception.
        if conversation is not None:
            conversation.end()
    if route := trailer(replies, ROUTE_KEY):
        call.link.filter_routes[subject_of(request)] = route
    return collector


def _upload_missing(call: Call, uploads: Mapping[str, Blob]) -> None:
    digests = list(uploads)
    for first in range(0, len(digests), _MOST_DIGESTS):
        request = array_pb2.FindMissingRequest(digests=digests[first : first + _MOST_DIGESTS])
        answers: list[Any] = []
        for answer in _receive(call, request, answers):
            for digest in answer.digests:
                _upload(call, uploads[digest])


def _upload(call: Call, blob: Blob) -> None:
    size, sent = len(blob.data), 0

    def messages() -> Iterator[array_pb2.UploadRequest]:
        nonlocal sent
        yield array_pb2.UploadRequest(digest=blob.digest, size=size, one_off=blob.one_off)
        for sent in range(0, size, _CHUNK_BYTES):
            yield array_pb2.UploadRequest(data=blob.data[sent : sent + _CHUNK_BYTES])

    start: Any = call.link.channel.stream_unary(
        f"/{SERVICE.full_name}/Upload", array_pb2.UploadRequest.SerializeToString
    )
    call.show("uploading", 0.0)
    finish(start.future(messages(), **call.options()), lambda: call.show("uploading", sent / size))
