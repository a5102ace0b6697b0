"""A connection that a test can cut, slow down or stall."""

import contextlib
import socket
import threading
import time


class Wire(contextlib.ExitStack):
    """Passes clients on to `address`, and the replies back at up to `rate` bytes a second."""

    def __init__(self, address, rate=None):
        super().__init__()
        self.received = 0
        self.flowing = threading.Event()
        self.flowing.set()
        self._rate, self._ends = rate, []
        listener = self.enter_context(socket.create_server(("127.0.0.1", 0)))
        self.address = f"127.0.0.1:{listener.getsockname()[1]}"
        self.callback(listener.shutdown, socket.SHUT_RDWR)
        self.callback(self.cut)
        self.callback(self.flowing.set)
        host, port = address.split(":")
        threading.Thread(target=self._accept, args=(listener, (host, port)), daemon=True).start()

    def cut(self, client_side_only=False):
        """Cut on the client's side alone, the server hears nothing of it."""
        for end in self._ends[:: 2 if client_side_only else 1]:
            with contextlib.suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)

    def _accept(self, listener, address):
        with contextlib.suppress(OSError):
            while True:
                client = self.enter_context(listener.accept()[0])
                server = self.enter_context(socket.create_connection(address))
                self._ends += [client, server]
                for ends in [(client, server, False), (server, client, True)]:
                    threading.Thread(target=self._copy, args=ends, daemon=True).start()

    def _copy(self, source, target, is_reply):
        with contextlib.suppress(OSError):
            while data := source.recv(1 << 18):
                if is_reply:
                    self.flowing.wait()
                    self.received += len(data)
                    time.sleep(len(data) / self._rate if self._rate else 0)
                target.sendall(data)
