"""The HTTP proxy through which a site dials. gRPC itself ignores all but one way to name it."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from ipaddress import ip_address, ip_network
from urllib.parse import urlsplit
from urllib.request import proxy_bypass_environment  # type: ignore[attr-defined]

from dissd.support.errors import InputError
from dissd.transport.address import Address

_VARIABLES = ("grpc_proxy", "https_proxy", "HTTPS_PROXY", "http_proxy", "HTTP_PROXY")
_EXCEPTIONS = ("no_grpc_proxy", "NO_GRPC_PROXY", "no_proxy", "NO_PROXY")


def proxy_from_environment(address: Address) -> str | None:
    name = next((name for name in _VARIABLES if os.environ.get(name)), None)
    spared = next(filter(None, map(os.environ.get, _EXCEPTIONS)), "")
    if name is None or address.is_loopback or _is_spared(address, spared):
        return None
    try:
        return proxy_url(os.environ[name])
    except InputError as error:
        raise InputError(f"the variable {name} cannot be used: {error}") from None


def _is_spared(address: Address, exceptions: str) -> bool:
    """By its name, or by a network such as 10.0.0.0/8 if it is an IP address."""
    for entry in exceptions.split(","):
        with suppress(ValueError):
            if ip_address(address.host) in ip_network(entry.strip(), strict=False):
                return True
    return bool(proxy_bypass_environment(str(address), {"no": exceptions}))


@contextmanager
def without_exceptions() -> Iterator[None]:
    """While it opens a channel, gRPC would let these variables override the proxy it is given."""
    hidden = {name: os.environ.pop(name) for name in _EXCEPTIONS if name in os.environ}
    try:
        yield
    finally:
        os.environ.update(hidden)


def proxy_url(text: str) -> str:
    """The proxy as gRPC wants it. No message repeats it, since it may hold a password."""
    try:
        parts = urlsplit(text.strip() if "://" in text else f"http://{text.strip()}")
        is_sound, port = parts.scheme == "http" and bool(parts.hostname), parts.port
    except ValueError:
        is_sound = False
    if not is_sound:
        raise InputError("it must be an HTTP proxy, as host:port or http://user:password@host:port")
    return f"http://{parts.netloc}{'' if port else ':80'}"


def without_password(proxy: str) -> str:
    return urlsplit(proxy).netloc.rpartition("@")[2]
