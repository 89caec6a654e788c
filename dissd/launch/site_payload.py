"""What the launcher hands to each site: its table and, for secure sums, keys made for this fit."""

import dataclasses
import json
from collections.abc import Mapping
from functools import partial
from pathlib import Path

from dissd.client.governance.governed_site import GovernedSite
from dissd.client.governance.ledger import Ledger
from dissd.client.governance.private_site import PrivateSite
from dissd.client.open_site import answer_openly
from dissd.client.site import Site
from dissd.client.site_app import Responder
from dissd.data.tables.table import Table
from dissd.strategy.driver.signed_study import SignedStudy
from dissd.strategy.study import Study
from dissd.support.types import Json
from dissd.transport.identity.keys import SigningKey
from dissd.transport.identity.roster import Credentials, Roster, new_roster
from dissd.transport.secure_sums.masks import require_enough_sites


@dataclasses.dataclass(frozen=True)
class SitePayload:
    name: str
    table: Table
    credentials: Credentials | None = None

    def responder(self, ledger: Path | None = None) -> Responder:
        site = Site(self.name, self.table)
        if self.credentials is None:
            return partial(answer_openly, site)
        kind = PrivateSite if self.credentials.roster.honest_sites else GovernedSite
        return kind(site, self.credentials, Ledger(ledger)).respond

    def to_bytes(self) -> bytes:
        """The payload for a site's process. It is not meant for storage."""
        header = {"name": self.name, "credentials": credentials_json(self.credentials)}
        return json.dumps(header).encode() + b"\n" + self.table.to_bytes()

    @classmethod
    def from_bytes(cls, data: bytes) -> "SitePayload":
        line, _, table = data.partition(b"\n")
        header = json.loads(line)
        return cls(header["name"], Table.from_bytes(table), credentials_from(header["credentials"]))


def make_payloads(study: Study, tables: Mapping[str, Table]) -> tuple[Study, list[SitePayload]]:
    if not study.options.secure_sums:
        return study, [SitePayload(name, table) for name, table in tables.items()]
    require_enough_sites(len(tables))
    own, keys = SigningKey.generate(), {name: SigningKey.generate() for name in tables}
    roster = new_roster(own, keys, study.options.honest_sites)
    payloads = [
        SitePayload(name, table, Credentials(keys[name], roster)) for name, table in tables.items()
    ]
    return SignedStudy(**vars(study), credentials=Credentials(own, roster)), payloads


def credentials_json(credentials: Credentials | None) -> Json | None:
    if credentials is None:
        return None
    return {
        "key": credentials.key.private_bytes_raw().hex(),
        **dataclasses.asdict(credentials.roster),
    }


def credentials_from(values: Json | None) -> Credentials | None:
    if values is None:
        return None
    key = SigningKey.from_private_bytes(bytes.fromhex(values["key"]))
    return Credentials(key, Roster(values["coordinator"], values["sites"], values["honest_sites"]))
