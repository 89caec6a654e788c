"""The `local` runtime: every site in this process."""

from collections.abc import Mapping

from dissd.client.site_app import SiteContext, hosted_app
from dissd.data.tables.table import Table
from dissd.launch.site_payload import make_payloads
from dissd.server.app import record_hosted
from dissd.server.grids.local import LocalGrid
from dissd.strategy.study import Progress, Study
from dissd.support.types import Json
from dissd.transport.envelope import FIRST_NODE


def run(study: Study, tables: Mapping[str, Table], progress: Progress | None) -> Json:
    study, payloads = make_payloads(study, tables)
    contexts = [
        SiteContext(payload.responder(), node) for node, payload in enumerate(payloads, FIRST_NODE)
    ]
    return record_hosted(LocalGrid(hosted_app, contexts), study, progress)
