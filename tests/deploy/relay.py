"""Holds a connection still at a known point, so that a test can act in the middle of a call."""

import contextlib
import socket
import threading


class Relay(contextlib.ExitStack):
    """Passes one client on to `address`, but waits once so many bytes have gone `up` or `down`."""

    def __init__(self, address, direction, limit):
        super().__init__()
        self._direction, self._limit = direction, limit
        self._reached, self._released = threading.Event(), threading.Event()
        listener = self.enter_context(socket.create_server(("127.0.0.1", 0)))
        self.address = f"127.0.0.1:{listener.getsockname()[1]}"
        self.callback(self._released.set)
        threading.Thread(target=self._join, args=(listener, address), daemon=True).start()

    @contextlib.contextmanager
    def held(self):
        assert self._reached.wait(60), "the call never got so far"
        yield
        self._released.set()

    def _join(self, listener, address):
        host, port = address.split(":")
        with listener.accept()[0] as client, socket.create_connection((host, int(port))) as server:
            up = threading.Thread(target=self._copy, args=(client, server, "up"), daemon=True)
            up.start()
            self._copy(server, client, "down")
            up.join()

    def _copy(self, source, target, direction):
        passed = 0
        with contextlib.suppress(OSError):
            while data := source.recv(1 << 16):
                passed += len(data)
                if direction == self._direction and passed > self._limit:
                    self._reached.set()
                    self._released.wait()
                target.sendall(data)
            target.shutdown(socket.SHUT_WR)
