"""An hcovd for this process alone, on a Unix socket in a folder that only its user can enter."""

import importlib.util
import os
import shutil
import subprocess
import tempfile
import threading
import weakref
from pathlib import Path

from hcov._errors import InvalidArgumentError, UnavailableError

_LONGEST_SOCKET_PATH = 100
_BAD_USAGE = 2
# With a store, it first writes what it has built.
_STOP_SECONDS = 30

_servers: "weakref.WeakSet[PrivateServer]" = weakref.WeakSet()


def _program() -> str:
    folder = os.environ.get("HCOV_BIN") or None
    wheel = importlib.util.find_spec("hcov_programs")
    own = os.path.join(os.path.dirname(wheel.origin), "bin") if wheel and wheel.origin else None
    program = shutil.which("hcovd", path=folder or own)
    if program is None:
        raise UnavailableError(
            f"hcovd is not in {f'HCOV_BIN ({folder})' if folder else 'PATH'}; install the wheel "
            "hcov-programs, set HCOV_BIN to its folder, or give the address of a running one"
        )
    return os.path.abspath(program)


def _private_folder() -> Path:
    fits = (
        len(os.fsencode(tempfile.gettempdir()) + b"/hcov-12345678/socket") <= _LONGEST_SOCKET_PATH
    )
    return Path(tempfile.mkdtemp(prefix="hcov-", dir=None if fits else "/tmp"))


class PrivateServer:
    """It ends when its standard input closes, so it cannot outlive even a killed parent."""

    def __init__(self, flags: list[str]) -> None:
        self._command = [_program(), "--stop-with-stdin", "--grace=0", *flags]
        self._folder = _private_folder()
        self._socket = self._folder / "socket"
        self.address = f"unix:{self._socket}"
        self._process: subprocess.Popen[bytes] | None = None
        self._lock = threading.Lock()
        self._is_owner = True
        _servers.add(self)
        try:
            self._start()
        except BaseException:
            self.stop()
            raise

    def _start(self) -> None:
        self._socket.unlink(missing_ok=True)
        # A file without a name, which goes when the server does.
        with tempfile.TemporaryFile() as log:
            self._process = process = subprocess.Popen(
                [*self._command, f"--listen={self.address}"],
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                # Those variables set up a shared server, with its tokens and ports.
                env={k: v for k, v in os.environ.items() if not k.startswith("HCOVD_")}
                | {"HCOVD_PRIVATE": "true"},
                # Ctrl-C in a terminal goes to its whole foreground group.
                start_new_session=True,
            )
            assert process.stdout
            with process.stdout:
                if process.stdout.readline().startswith(b"listening on "):
                    return
            kind = InvalidArgumentError if process.wait() == _BAD_USAGE else UnavailableError
            log.seek(0)
            raise kind(f"hcovd did not start: {log.read().decode(errors='replace').strip()}")

    def _close_input(self) -> None:
        if self._process and self._process.stdin:
            self._process.stdin.close()

    def revive(self) -> None:
        """Starts it again if it has died, as when the system ran out of memory."""
        if not self._is_owner:
            return
        with self._lock:
            if self._process and self._process.poll() is not None:
                self._close_input()
                self._start()

    def disown(self) -> None:
        """A forked child may use the server, but must neither stop it nor keep it alive."""
        self._is_owner = False
        self._close_input()

    def stop(self) -> None:
        if not self._is_owner:
            return
        with self._lock:
            self._close_input()
            process, self._process = self._process, None
        try:
            if process:
                process.terminate()
                process.wait(_STOP_SECONDS)
        except subprocess.TimeoutExpired:
            assert process
            process.kill()
            process.wait()
        finally:
            shutil.rmtree(self._folder, ignore_errors=True)


def _disown_all() -> None:
    for server in _servers:
        server.disown()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_disown_all)
