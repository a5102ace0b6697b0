"""The channel to one server."""

import os
import threading
import urllib.parse
from collections.abc import Callable

import grpc

from hcov._errors import InvalidArgumentError
from hcov._private_server import PrivateServer
from hcov._settings import Settings, is_local

_CHANNEL_OPTIONS = {
    # Clients do not share connections, nor the pause that follows a failed one.
    "grpc.use_local_subchannel_pool": 1,
    "grpc.initial_reconnect_backoff_ms": 100,
    "grpc.max_reconnect_backoff_ms": 1000,
    # Despite its name, this is how long one attempt to connect may take.
    "grpc.min_reconnect_backoff_ms": 5000,
    # A build can be silent for long. Pings keep routers' state alive and reveal a dead server.
    "grpc.keepalive_time_ms": 30000,
    "grpc.keepalive_timeout_ms": 20000,
    "grpc.http2.max_pings_without_data": 0,
}


def _open(settings: Settings) -> grpc.Channel:
    target, options = settings.address, list(_CHANNEL_OPTIONS.items())
    if is_local(target):
        # A proxy named in the environment cannot reach this machine's own ports.
        options.append(("grpc.enable_http_proxy", 0))
    if target.startswith("unix:"):  # gRPC reads a target as a URI.
        target = "unix:" + urllib.parse.quote(os.path.abspath(target.removeprefix("unix:")))
    if (tls := settings.tls) is None:
        return grpc.insecure_channel(target, options)
    credentials = grpc.ssl_channel_credentials(tls.authorities, tls.key, tls.certificate)
    return grpc.secure_channel(target, credentials, options)


class Link:
    def __init__(self, settings: Settings, server: PrivateServer | None = None) -> None:
        self.settings = settings
        self.server = server
        self.was_reached = False
        self.is_closed = False
        # By name, as the server told them: steps and reads carry no model.
        self.filter_routes: dict[str, str] = {}
        self._at_work: dict[int, dict[str, Callable[[], None]]] = {}
        self._channels: dict[int, grpc.Channel] = {}
        self._locks: dict[int, threading.Lock] = {}

    @property
    def channel(self) -> grpc.Channel:
        """One per process, since a forked child cannot use its parent's."""
        process = os.getpid()
        with self._locks.setdefault(process, threading.Lock()):
            if self.is_closed:
                raise InvalidArgumentError("client: it is closed")
            if process not in self._channels:
                self._channels[process] = _open(self.settings)
            return self._channels[process]

    @property
    def at_work(self) -> dict[str, Callable[[], None]]:
        """How to stop each of this process's calls that the server may be working on, by its id."""
        return self._at_work.setdefault(os.getpid(), {})

    def close(self) -> None:
        for stop in list(self.at_work.values()):
            stop()
        self.is_closed = True
        if channel := self._channels.pop(os.getpid(), None):
            channel.close()
        if self.server:
            self.server.stop()

    def advice(self) -> str:
        if (tls := self.settings.tls) is None:
            return "check that hcovd runs there, and whether it needs TLS"
        return (
            "check that hcovd runs there with TLS, that its certificate names that host and comes "
            "from a trusted authority, and "
            + ("that it accepts this client's" if tls.certificate else "whether it needs a client")
            + " certificate; Python's gRPC cannot use keys of Ed25519 or P-521"
        )
