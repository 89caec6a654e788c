"""One site's process in the `grpc` runtime. Its argument only names it in a list of processes."""

import json
import os
from contextlib import suppress

from flwr.app import RecordDict

from dissd.client.site_app import SiteContext, call
from dissd.launch import processes
from dissd.launch.site_payload import SitePayload
from dissd.transport import codec
from dissd.transport.address import Address
from dissd.transport.grpc import ConnectionLostError, Route, dial

PASSWORD = "password"


def main() -> None:
    order, payload = json.loads(processes.receive()), SitePayload.from_bytes(processes.receive())
    processes.when_orphaned(lambda: os._exit(0))
    context = SiteContext(payload.responder())

    def answer(action: str, content: RecordDict) -> RecordDict:
        if action == PASSWORD:
            return codec.assemble({PASSWORD: order[PASSWORD].encode()}, {})
        return call(context, action, content)

    with suppress(ConnectionLostError):
        dial(Route(Address("127.0.0.1", order["port"])), answer)


if __name__ == "__main__":
    main()
