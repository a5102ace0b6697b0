"""Where a server is and how to reach it, from arguments or else the HCOV_* variables."""

import ipaddress
import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeAlias, TypedDict

from hcov._arrays import number
from hcov._errors import InvalidArgumentError, require
from hcov._progress import ProgressCallback

FilePath: TypeAlias = str | os.PathLike[str]


class Options(TypedDict, total=False):
    token: str | None
    token_file: FilePath | None
    tls: bool | None
    tls_ca: FilePath | None
    tls_cert: FilePath | None
    tls_key: FilePath | None
    allow_insecure: bool | None
    private_cache: bool | None
    timeout: float | None
    retry: float | None
    progress: bool | ProgressCallback | None
    memory: str | int | None
    store: FilePath | None


@dataclass(frozen=True)
class Tls:
    """The contents of PEM files. Without authorities, the system's are trusted."""

    authorities: bytes | None
    certificate: bytes | None
    key: bytes | None = field(repr=False)


@dataclass(frozen=True)
class Settings:
    address: str
    timeout: float | None
    retry: float
    tls: Tls | None = None
    token: str = field(default="", repr=False)
    private_cache: bool = False


def is_local(address: str) -> bool:
    """Whether the address can only be this machine."""
    host = address.rpartition(":")[0]
    if address.startswith("unix:") or host in ("localhost", "[::1]"):
        return True
    try:
        return ipaddress.IPv4Address(host).is_loopback
    except ValueError:
        return False


def _setting(options: Options, name: str) -> tuple[str, object]:
    """Its source, for messages, and its value or None."""
    if (given := options.get(name)) is not None:
        return name, given
    variable = f"HCOV_{name.upper()}"
    return variable, os.environ.get(variable) or None


def _flag(options: Options, name: str) -> bool:
    source, value = _setting(options, name)
    if value in (True, "1", "true"):
        return True
    require(value in (None, False, "0", "false"), f"{source}: {value!r}; it must be true or false")
    return False


def _seconds(options: Options, name: str) -> float | None:
    source, value = _setting(options, name)
    if isinstance(value, str):
        try:
            return float(value)
        except ValueError:
            raise InvalidArgumentError(f"{source}: {value!r}; it must be a number") from None
    return None if value is None else number(source, value)


def _read(options: Options, name: str) -> tuple[str, bytes | None]:
    source, path = _setting(options, name)
    if path is None:
        return source, None
    if not isinstance(path, str | os.PathLike):
        raise InvalidArgumentError(f"{source}: it must be the path of a file")
    try:
        return f"{source}: {path}", Path(path).read_bytes()
    except OSError as error:
        raise InvalidArgumentError(f"{source}: {path} cannot be read: {error.strerror}") from None


def _pem(options: Options, name: str, label: str) -> bytes | None:
    source, text = _read(options, name)
    # gRPC would take an empty file as leave to trust the system's authorities.
    holds_label = text is None or f"{label}-----".encode() in text
    require(holds_label, f"{source}; it must be a PEM file with a {label}")
    return text


def _tls(options: Options) -> Tls | None:
    authorities = _pem(options, "tls_ca", "CERTIFICATE")
    certificate = _pem(options, "tls_cert", "CERTIFICATE")
    key = _pem(options, "tls_key", "PRIVATE KEY")
    require(
        (certificate is None) == (key is None),
        "TLS: a client's certificate and its key must be given together",
    )
    wanted = _flag(options, "tls") or authorities or certificate
    return Tls(authorities, certificate, key) if wanted else None


def _token(options: Options) -> str:
    token = options.get("token")
    if token is None:
        source, text = _read(options, "token_file")
        if text is None:
            token = os.environ.get("HCOV_TOKEN", "")
        else:
            token = text.decode("utf-8-sig", errors="replace").partition("\n")[0]
            require(token.strip(), f"{source}; its first line must be the token")
    require(
        isinstance(token, str) and re.fullmatch(r"[!-~]{0,4096}", token.strip()),
        "token: it must be at most 4096 ASCII characters, without spaces",
    )
    return token.strip()


def patience(options: Options) -> tuple[float | None, float]:
    """The timeout, and how long to retry."""
    timeout, retry = _seconds(options, "timeout"), _seconds(options, "retry")
    require(timeout is None or timeout > 0, "timeout: it must be above 0 seconds")
    require(retry is None or retry >= 0, "retry: it must be 0 seconds or more")
    return timeout, 30.0 if retry is None else retry


def shared_server(address: str, options: Options) -> Settings:
    # Without a port gRPC would try 443, and fail only after a long wait.
    form = isinstance(address, str) and re.fullmatch(r"unix:.+|.+:([0-9]{1,5})", address)
    require(
        form and 1 <= int(form[1] or 1) <= 65535,
        f"address: {address!r}; it must be HOST:PORT or unix:PATH",
    )
    for name in ("memory", "store"):
        require(options.get(name) is None, f"{name}: it is for a private server, not {address}")
    tls, token = _tls(options), _token(options)
    require(
        not token or tls or is_local(address) or _flag(options, "allow_insecure"),
        f"token: it would travel to {address} in clear text; use TLS (tls or tls_ca), or accept "
        "that (allow_insecure)",
    )
    return Settings(address, *patience(options), tls, token, _flag(options, "private_cache"))
