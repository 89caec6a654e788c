"""Flower's gRPC server and client. Flower deprecates them, so this is the one place that uses them.

A request travels as `FitIns` and its reply as `FitRes`. The tensors are the message's arrays, in
NumPy's format, and the config or the metrics are its header, with the arrays' names under `arrays`.
"""

import json
import logging
from collections.abc import Callable, Mapping
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from queue import SimpleQueue
from types import ModuleType
from typing import Any

import grpc
from flwr.app import RecordDict
from flwr.common import Code, FitIns, FitRes, Parameters, ReconnectIns, Status, serde
from flwr.proto.transport_pb2 import ClientMessage
from flwr.proto.transport_pb2_grpc import FlowerServiceStub
from flwr.server import SimpleClientManager
from flwr.supercore.address import is_port_in_use

from dissd.support.errors import FederationError, InputError
from dissd.transport import codec
from dissd.transport.address import Address
from dissd.transport.proxy import without_exceptions

_SERVER_PACKAGES = ("flwr.compat.server.grpc_bidi", "flwr.server.superlink.fleet.grpc_bidi")
"""Where Flower keeps the same server from release 1.43 on, and before."""
_GRPC_LIMIT = 2**31 - 1
_KEEPALIVE_MILLISECONDS = 10_000
"""The coordinator pings each site this often."""
_SILENCE_MILLISECONDS = 25_000
"""After so long without a byte a site pings, and after as long again it gives the line up."""
_PROBE_SECONDS = 10.0

Answerer = Callable[[str, RecordDict], RecordDict]


class ConnectionLostError(FederationError):
    """The other end has gone, or took too long."""


@dataclass(frozen=True)
class Certificates:
    certificate: bytes
    key: bytes


@cache
def server_module(name: str) -> ModuleType:
    """A module of Flower's gRPC server. Only a coordinator loads one."""
    for package in _SERVER_PACKAGES:
        with suppress(ModuleNotFoundError):
            return import_module(f"{package}.{name}")
    raise InputError(
        "this release of Flower has no gRPC server; install the one that dissd names, or run the "
        "study on a SuperLink"
    )


class Connection:
    """The coordinator's end of one client's stream. It carries one request at a time."""

    def __init__(self, proxy: Any) -> None:
        self._proxy = proxy
        self._closed: type[Exception] = server_module("grpc_bridge").GrpcBridgeClosed

    def ask(self, action: str, content: RecordDict, timeout: float) -> RecordDict:
        parameters, config = _flattened(content)
        try:
            found = self._proxy.fit(FitIns(parameters, {**config, "action": action}), timeout, None)
        except (self._closed, ValueError, TypeError):
            raise ConnectionLostError("the connection closed") from None
        return _restored(found.parameters, found.metrics)

    def hang_up(self, timeout: float) -> None:
        """Ask the client to disconnect."""
        try:
            self._proxy.reconnect(ReconnectIns(seconds=None), timeout, None)
        except (self._closed, ValueError):
            return

    def cut(self) -> None:
        self._proxy.bridge.close()


class Listener(SimpleClientManager):
    """A running server, which reports each connection as it opens and closes."""

    def __init__(
        self,
        address: Address,
        opened: Callable[[str, Connection], None],
        closed: Callable[[str], None],
        tls: Certificates | None = None,
        largest_message: int = _GRPC_LIMIT,
    ) -> None:
        super().__init__()
        _silence_flower()
        self._opened, self._closed = opened, closed
        refusal = InputError(
            f"cannot listen on {address}: the port is in use, or the host is not this machine; "
            "choose another address"
        )
        if is_port_in_use(str(address)):
            raise refusal
        try:
            # `start_server` wraps this call, but takes over the signals and cannot pick a port.
            self._server = server_module("grpc_server").start_grpc_server(
                self,
                str(address),
                max_concurrent_workers=4_000,
                max_message_length=largest_message,
                keepalive_time_ms=_KEEPALIVE_MILLISECONDS,
                certificates=(tls.certificate, tls.certificate, tls.key) if tls else None,
            )
        except (RuntimeError, SystemExit):
            raise refusal from None
        self.address = Address(address.host, int(self._server.bound_address.rpartition(":")[2]))

    def register(self, client: Any) -> bool:
        self._opened(client.cid, Connection(client))
        return True

    def unregister(self, client: Any) -> None:
        self._closed(client.cid)

    def stop(self) -> None:
        self._server.stop(grace=0.2).wait(5)


@dataclass(frozen=True)
class Route:
    """How a site reaches its coordinator."""

    address: Address
    authority: bytes | None = None
    proxy: str | None = None

    def channel(self, largest_message: int = _GRPC_LIMIT) -> grpc.Channel:
        options: dict[str, object] = {
            "grpc.max_send_message_length": largest_message,
            "grpc.max_receive_message_length": largest_message,
            # Any byte from the coordinator, such as its own ping, puts this ping off. So it goes
            # out only on a silent link, and Flower's server never sees too many.
            "grpc.keepalive_time_ms": _SILENCE_MILLISECONDS,
            "grpc.keepalive_timeout_ms": _SILENCE_MILLISECONDS,
            "grpc.http2.ping_timeout_ms": _SILENCE_MILLISECONDS,
            "grpc.http2.max_pings_without_data": 0,
            "grpc.use_local_subchannel_pool": 1,  # Or a new attempt could take up a dead line.
            **({"grpc.http_proxy": self.proxy} if self.proxy else {"grpc.enable_http_proxy": 0}),
        }
        with without_exceptions() if self.proxy else nullcontext():
            if self.authority is None:
                return grpc.insecure_channel(str(self.address), list(options.items()))
            trust = grpc.ssl_channel_credentials(self.authority)
            return grpc.secure_channel(str(self.address), trust, list(options.items()))


def probe(route: Route) -> str | None:
    """Why the coordinator cannot be reached, or None if it can."""
    with route.channel() as channel:
        try:
            channel.unary_unary("/dissd/Probe")(b"", timeout=_PROBE_SECONDS)
        except grpc.RpcError as error:
            return None if error.code() == grpc.StatusCode.UNIMPLEMENTED else str(error.details())
    return None


def dial(route: Route, answer: Answerer, largest_message: int = _GRPC_LIMIT) -> None:
    """Answer the coordinator until it hangs up.

    This is the loop of Flower's `start_client`, whose own channel takes no keepalive or proxy.
    """
    replies: SimpleQueue[ClientMessage | None] = SimpleQueue()
    with route.channel(largest_message) as channel:
        try:
            for message in FlowerServiceStub(channel).Join(iter(replies.get, None)):
                if message.WhichOneof("msg") != "fit_ins":
                    return
                result = _fit(serde.fit_ins_from_proto(message.fit_ins), answer)
                replies.put(ClientMessage(fit_res=serde.fit_res_to_proto(result)))
        except grpc.RpcError as error:
            raise ConnectionLostError(str(error.details())) from None
        finally:
            replies.put(None)
    raise ConnectionLostError("the stream ended")


def _fit(ins: FitIns, answer: Answerer) -> FitRes:
    config = dict(ins.config)
    action = str(config.pop("action", ""))
    parameters, metrics = _flattened(answer(action, _restored(ins.parameters, config)))
    return FitRes(Status(Code.OK, ""), parameters, 0, metrics)


def _flattened(content: RecordDict) -> tuple[Parameters, dict[str, Any]]:
    arrays = codec.arrays_of(content)
    layout = [[name, array.dtype, array.shape] for name, array in arrays.items()]
    tensors = Parameters([array.data for array in arrays.values()], "numpy.ndarray")
    return tensors, {**codec.header_of(content), "arrays": json.dumps(layout)}


def _restored(parameters: Parameters, scalars: Mapping[str, Any]) -> RecordDict:
    """The message's content. What cannot be laid out has no arrays, and is refused as malformed."""
    header = dict(scalars)
    try:
        layout = json.loads(header.pop("arrays"))
        arrays = {
            str(name): codec.flower_array(str(dtype), tuple(map(int, shape)), data)
            for (name, dtype, shape), data in zip(layout, parameters.tensors, strict=True)
        }
    except (KeyError, TypeError, ValueError, OverflowError, RecursionError):
        content = codec.assemble(header, {})
        del content["arrays"]
        return content
    return codec.assemble(header, arrays)


def _silence_flower() -> None:
    """Flower logs each message, and gRPC a traceback for each closed stream."""
    for name in ("flwr", "grpc._server"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
