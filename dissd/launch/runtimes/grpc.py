"""The `grpc` runtime: Flower's gRPC on a free loopback port, and a process for each site."""

import hmac
import json
import secrets
import subprocess
from collections.abc import Mapping
from contextlib import suppress

from dissd.data.tables.table import Table
from dissd.launch import processes
from dissd.launch.runtimes.grpc_site import PASSWORD
from dissd.launch.site_payload import make_payloads
from dissd.server.app import record_hosted
from dissd.server.grids.grpc import GrpcGrid
from dissd.strategy.study import Progress, Study
from dissd.support.errors import FederationError
from dissd.support.memory import require_memory
from dissd.support.types import Json
from dissd.support.wording import counted, listed
from dissd.transport import codec
from dissd.transport.address import Address
from dissd.transport.grpc import Connection

_BYTES_PER_PROCESS = 130e6


def run(study: Study, tables: Mapping[str, Table], progress: Progress | None) -> Json:
    require_memory(
        _BYTES_PER_PROCESS * len(tables),
        f"a process for each of {counted(len(tables), 'site')}",
        "use --runtime local",
    )
    study, payloads = make_payloads(study, tables)
    # Any user of this machine can reach the port.
    password = secrets.token_hex(32)
    children: dict[str, subprocess.Popen[bytes]] = {}

    def admit(connection: Connection) -> bool:
        with suppress(FederationError):
            reply = connection.ask(PASSWORD, codec.assemble({}, {}), study.options.timeout)
            return hmac.compare_digest(codec.field(reply, PASSWORD, bytes), password.encode())
        return False

    def watch() -> None:
        if dead := [name for name, child in children.items() if child.poll() is not None]:
            raise FederationError(
                f"the process of {listed('site', dead)} has stopped "
                f"({processes.describe_exit(children[dead[0]])}); it may have run out of memory"
            )

    try:
        with GrpcGrid(Address("127.0.0.1", 0), admit=admit, watch=watch) as grid:
            for payload in payloads:
                children[payload.name] = processes.start(
                    "dissd.launch.runtimes.grpc_site", payload.name
                )
            order = json.dumps({"port": grid.address.port, PASSWORD: password}).encode()
            for payload in payloads:
                processes.hand_over(children[payload.name], order, payload.to_bytes())
            return record_hosted(grid, study, progress)
    finally:
        processes.end(children.values())
