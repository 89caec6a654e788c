"""The coordinator's process, on Flower's gRPC server."""

import logging

from dissd.protocol.messages import LARGEST_MESSAGE
from dissd.results.result import Result
from dissd.server.app import run_hosted
from dissd.server.grids.grpc import GrpcGrid
from dissd.strategy.driver.signed_study import SignedStudy
from dissd.strategy.study import Progress
from dissd.support.settings_file import Section
from dissd.support.wording import listed
from dissd.transport.grpc import Address, Certificates
from dissd.transport.identity import certificates

_log = logging.getLogger("dissd.progress")


def serve(file: Section, study: SignedStudy, progress: Progress | None = None) -> Result:
    with file.about("listen"):
        address = Address.parse(file.need("listen", str, 'add it as "host:port"'))
        tls = _certificates(file, address)
        grid = GrpcGrid(address, tls=tls, largest_message=LARGEST_MESSAGE)
    with grid:
        _log.info(
            f"study '{study.name}', roster {study.settings['roster']}: listening on {address} "
            f"{'with' if tls else 'without'} TLS for {listed('site', study.sites)}"
        )
        return run_hosted(grid, study, progress)


def _certificates(file: Section, address: Address) -> Certificates | None:
    tls = file.section("tls", ("certificate", "key"))
    if not tls.values:
        if address.is_loopback:
            return None
        raise file.error(
            "tls",
            "it is missing, and plain text is refused except on loopback; run `dissd certificates` "
            "and add its 'certificate' and 'key' under [tls]",
        )
    with tls.about("certificate"):
        own = certificates.read_certificates(tls.need_path("certificate", certificates.CERTIFICATE))
    with tls.about("key"):
        return Certificates(own, certificates.read_server_key(tls.need_path("key", "its key"), own))
