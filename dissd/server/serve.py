"""The coordinator's process, on Flower's gRPC server."""

import json
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

from dissd.protocol.messages import LARGEST_MESSAGE, Procedure
from dissd.protocol.same_rows import on_complete_rows
from dissd.results.schema import read_record
from dissd.results.table_one.record import KIND
from dissd.results.validation import KIND as VALIDATION
from dissd.server.app import record_hosted
from dissd.server.costs import needs_of
from dissd.server.grids.grpc import GrpcGrid
from dissd.server.session import PROGRESS, Session
from dissd.server.study_file import Analysis, StudyFile, server_files
from dissd.strategy.analyses.check import check_tables, obstacles
from dissd.strategy.driver.roll_call import call_the_roll, why_absent
from dissd.strategy.study import Study
from dissd.strategy.table_one.choices import Choices
from dissd.strategy.validation.stored_model import StoredModel
from dissd.support.console import show_round
from dissd.support.database import InUseError
from dissd.support.errors import InputError
from dissd.support.settings_file import Section
from dissd.support.types import Json
from dissd.support.wording import listed
from dissd.transport.address import Address
from dissd.transport.grpc import Certificates
from dissd.transport.identity import certificates

_log = logging.getLogger("dissd.progress")


def serve(
    file: StudyFile, folder: Path | None, as_json: bool, *, fresh: bool, kind: str = ""
) -> None:
    session = Session(file, "serve")
    session.check_folders(folder)
    with session.open(fresh=fresh), _listening(session) as grid:
        session.run(partial(record_hosted, grid), folder, as_json, kind)


def describe(file: StudyFile, choices: Json, folder: Path | None, as_json: bool) -> None:
    """The file's Table 1, or else one with these choices. Its rows are compared with the rest's."""
    if not any(analysis.kind == KIND for analysis in file.analyses):
        table = Analysis("", KIND, file.common, Choices(**choices).to_json())
        others = (replace(one, name=one.name or "model") for one in file.analyses)
        file = replace(file, analyses=(*others, table))
    elif choices:
        raise InputError(f"{file.settings.file} already has a Table 1; make the choices there")
    serve(file, folder, as_json, fresh=False, kind=KIND)


def validate(
    file: StudyFile, result: Path, choices: Json, folder: Path | None, as_json: bool
) -> None:
    """Judge a stored model at the file's sites. Its rows are compared with those of the rest."""
    inputs = StoredModel.of(read_record(result), choices).to_json()
    others = [replace(a, name=a.name or "model") for a in file.analyses if a.kind != VALIDATION]
    file = replace(file, analyses=(*others, Analysis("", VALIDATION, file.common, inputs)))
    serve(file, folder, as_json, fresh=False, kind=VALIDATION)


def check(file: StudyFile) -> Json:
    """The findings of `dissd check`. It is a run of its own, and costs a few exchanges."""

    def procedure(study: Study) -> Procedure[Json]:
        record = yield from check_tables(file.check_query(), study)
        if len(file.analyses) > 1 and not record["problems"]:
            record["problems"] += yield from obstacles(file.compare_rows(study))
        return record

    with Session(file, "serve").open() as session, _listening(session) as grid:
        study = session.study(file.common, "check", shares_result=False)
        return record_hosted(
            grid, study, show_round, lambda own: on_complete_rows(file.complete, procedure(own))
        )


def status(file: StudyFile, seconds: float) -> Json:
    """From a running coordinator's own account, or else by waiting for the sites to dial."""
    session, needed = Session(file, "serve"), needs_of(file, file.analyses)["exchanges"]
    try:
        with session.open(), _listening(session) as grid:
            sites = call_the_roll(grid, session.credentials, file.digest, seconds, needed)
        return {"format": 1, "running": None, "sites": sites}
    except InUseError as conflict:
        try:
            progress = json.loads((file.state / PROGRESS).read_text())
        except (OSError, ValueError):
            raise conflict from None
    sites = []
    for name in sorted(session.credentials.roster.sites):
        is_here, obstacle = name in progress["connected"], why_absent(name, progress["refusals"])
        facts = {"budget_left": None, "obstacle": None if is_here else obstacle}
        sites.append({"name": name, "connected": is_here, "ready": is_here, **facts})
    return {"format": 1, "running": {k: progress[k] for k in ("study", "round")}, "sites": sites}


@contextmanager
def _listening(session: Session) -> Iterator[GrpcGrid]:
    file, roster = session.file.settings, session.credentials.roster
    with file.about("listen"):
        address = Address.parse(file.need("listen", str, 'add it as "host:port"'))
        tls = _certificates(file, address)
        grid = GrpcGrid(address, tls=tls, largest_message=LARGEST_MESSAGE)
    with grid:
        _log.info(
            f"study '{session.file.name}', roster {roster.fingerprint}: listening on {address} "
            f"{'with' if tls else 'without'} TLS for {listed('site', sorted(roster.sites))}"
        )
        yield grid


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
    files = server_files(file).in_use()
    with tls.about("certificate"):
        own = certificates.read_certificates(files.certificate)
        certificates.check_server_certificate(own)
    if files.handover:
        _log.info(
            f"the new certificate takes over on {files.handover:%Y-%m-%d}; each site must accept "
            "the latest invitation by then"
        )
    elif warning := certificates.expiry_warning(own, is_chain=True):
        _log.warning(warning)
    with tls.about("key"):
        return Certificates(own, certificates.read_server_key(files.key, own))
