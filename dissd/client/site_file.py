"""A hospital's `site.toml`: its table, its key, its coordinator and its policy."""

from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from flwr.app import RecordDict

from dissd.client.answers.private.noise import require_sampler
from dissd.client.failures import log
from dissd.client.governance.audit import REMEDY, DamagedStateError
from dissd.client.governance.governed_site import GovernedSite
from dissd.client.governance.ledger import AUDIT_LOG, LEDGER, Ledger
from dissd.client.governance.policy import Policy, read_policy
from dissd.client.governance.private_site import PrivateSite, on_schedule
from dissd.client.inbox import keep_result
from dissd.client.site import Site
from dissd.client.site_app import Responder
from dissd.data.read.cell_by_cell import read_cell_by_cell
from dissd.data.read.options import read_reading
from dissd.data.read.sources import read_table
from dissd.data.tables.names import fold
from dissd.data.tables.table import Table
from dissd.support.errors import DissdError, InputError, RefusalError
from dissd.support.settings_file import Section, open_settings
from dissd.support.wording import listed
from dissd.transport.identity.keys import load_key, public_text
from dissd.transport.identity.roster import Credentials, Roster, load_roster
from dissd.transport.identity.signing import UNUSABLE_FILES

_KEYS = (
    "name",
    "table",
    "site_column",
    "key",
    "roster",
    "coordinator",
    "authority",
    "proxy",
    "state",
    "results",
    "timeout",
    "reading",
    "policy",
)
_AN_HOUR = 3600.0


@dataclass(frozen=True)
class SiteFile:
    """Each file that it names is opened only when it is needed."""

    settings: Section
    name: str
    policy: Policy
    state: Path
    timeout: float

    def roster(self) -> Roster:
        with self.settings.about("roster"):
            return load_roster(self.settings.need_path("roster", "the study's roster"))

    def credentials(self) -> Credentials:
        file, roster = self.settings, self.roster()
        with file.about("key"):
            key = load_key(file.need_path("key", "the private key from `dissd keygen`"))
        if self.name not in roster.sites:
            known = listed("site", roster.sites)
            raise file.error("name", f"the roster has no '{self.name}', only the {known}")
        if roster.sites[self.name] != public_text(key):
            raise file.error(
                "key",
                f"it is not the key that the roster lists for '{self.name}'; use that key, or send "
                "your .pub file to the coordinator for a new roster",
            )
        return Credentials(key, roster)

    def table(self) -> Table:
        """The site's rows, with only the columns that its policy offers."""
        file, reading = self.settings, read_reading(self.settings)
        path, column = file.need_path("table", "the site's data file"), file.get("site_column", str)
        offered = self._offered()
        with file.about("table"):
            if privacy := self.policy.privacy:
                site = None if column is None else (column, self.name)
                return read_cell_by_cell(
                    path, reading, offered=offered, site=site, patient=privacy.patient
                )
            table = read_table(path, reading)
        if column is not None:
            with file.about("site_column"):
                parts = {fold(label): part for label, part in table.split(column).items()}
                if fold(self.name) not in parts:
                    raise InputError(f"no row has '{self.name}' in that column")
            table = parts[fold(self.name)]
        if offered is None:
            return table
        return table.only(offered)

    def _offered(self) -> set[str] | None:
        if self.policy.columns is None:
            return None
        if self.policy.outcomes is None:
            raise self.settings.error(
                "policy.outcomes", "it is missing; list them beside policy.columns"
            )
        return set(map(fold, (*self.policy.columns, *self.policy.outcomes)))

    def stamps(self) -> list[tuple[int, int] | None]:
        """These change when the site's file does, or a file that it names."""
        file = self.settings
        paths = [file.file, *map(file.path, ("table", "roster", "key", "authority"))]
        paths.append(file.section("reading", None).path("codebook"))
        found = (path.stat() if path and path.exists() else None for path in paths)
        return [(details.st_mtime_ns, details.st_size) if details else None for details in found]

    @property
    def has_run(self) -> bool:
        records = (self.state / LEDGER, self.state / AUDIT_LOG, self._marker, self.tally)
        return any(path.exists() for path in records)

    @property
    def _marker(self) -> Path:
        """Outside the state folder, so that the loss of the whole folder shows."""
        return self.settings.file.with_suffix(".started")

    @property
    def tally(self) -> Path:
        privacy = self.settings.section("policy", None).section("privacy", None)
        if (given := privacy.path("tally")) and given.resolve().is_relative_to(
            self.state.resolve()
        ):
            raise privacy.error("tally", "it must lie outside the state folder")
        return given or self.settings.file.with_suffix(".spent")

    def ledger(self, *, resident: bool = False) -> Ledger:
        """The ledger, once it and the audit log have vouched for each other."""
        ledger = Ledger(self.state, resident=resident, tally=self.tally)
        try:
            with ledger.transaction():
                ledger.check_log(in_full=True)
                if not ledger.head.entries and self._marker.exists():
                    raise DamagedStateError(
                        f"this site has run before, as {self._marker} shows, but its ledger and "
                        f"audit log are gone from {self.state}; {REMEDY}"
                    )
                ledger.check_tally()
        except BaseException:
            ledger.close()
            raise
        return ledger

    def approved_ledger(self, roster: Roster, *, resident: bool = False) -> Ledger:
        """The ledger, for a roster that the owner has approved.

        The first one counts as approved, unless a guarantee would rest on its sites being real.
        """
        ledger = self.ledger(resident=resident)
        try:
            with ledger.transaction():
                if ledger.roster is None and (self.policy.privacy or roster.honest_sites):
                    raise RefusalError(
                        f"nobody has approved roster {roster.fingerprint}, and the privacy "
                        "guarantee rests on its sites being real. Compare it with the other "
                        "hospitals, then run `dissd approve` on the site's file"
                    )
                if ledger.roster is None:
                    approve(ledger, roster)
            check_roster(ledger, roster)
        except BaseException:
            ledger.close()
            raise
        with suppress(OSError):  # The site's file may stand in a folder that is read-only.
            if not self._marker.exists():
                self._marker.write_text("This site has a ledger. Keep this file with its key.\n")
        return ledger

    def open(self, *, resident: bool = False) -> GovernedSite:
        with on_schedule(self.policy):
            credentials, site = self.credentials(), Site(self.name, self.table())
            ledger = self.approved_ledger(credentials.roster, resident=resident)
            inbox = partial(keep_result, self.settings.path("results") or self.state / "results")
            if self.policy.privacy is None:
                return GovernedSite(site, credentials, ledger, self.policy, inbox)
            with ExitStack() as on_failure:
                on_failure.callback(ledger.close)
                require_sampler()
                ledger.update_tally()
                on_failure.pop_all()
            return PrivateSite(site, credentials, ledger, self.policy, inbox)


def load_site_file(path: Path) -> SiteFile:
    return read_site(open_settings(path, _KEYS))


def read_site(file: Section) -> SiteFile:
    name = file.need("name", str, "add the site's name as the roster has it")
    timeout = file.get("timeout", float)
    if timeout == 0:
        raise file.error("timeout", "it must be a positive number of seconds")
    state = file.path("state") or file.file.parent / "state"
    return SiteFile(file, name, read_policy(file), state, timeout or _AN_HOUR)


def hospital(path: Path) -> Responder:
    """A SuperNode's site, whose files are opened anew for each message."""

    def respond(action: str, content: RecordDict) -> RecordDict:
        try:
            member = load_site_file(path).open()
            with closing(member.ledger):
                return member.respond(action, content)
        except DissdError as error:
            # Nobody has been authenticated yet, so the cause stays here.
            log.error("%s", error)
            raise InputError(UNUSABLE_FILES) from None

    return respond


def check_roster(ledger: Ledger, roster: Roster) -> None:
    if changes := roster_changes(ledger, roster):
        raise RefusalError(
            f"the roster has changed ({'; '.join(changes)}). Two totals that differ by one site "
            "reveal that site. If you accept it, run `dissd approve` on the site's file"
        )


def roster_changes(ledger: Ledger, roster: Roster) -> list[str]:
    """How a roster differs from the approved one."""
    if (approved := ledger.roster) is None:
        return []
    old, new = approved["sites"], roster.sites
    groups = {
        "added": new.keys() - old.keys(),
        "removed": old.keys() - new.keys(),
        "a new key for": {name for name in old.keys() & new.keys() if old[name] != new[name]},
    }
    changes = [f"{how} {listed('site', sorted(names))}" for how, names in groups.items() if names]
    if approved["coordinator"] != roster.coordinator:
        changes.append("a new key for the coordinator")
    if approved.get("honest_sites") != roster.honest_sites:
        changes.append(f"the sites that must be honest are now {roster.honest_sites or 1}")
    return changes


def approve(ledger: Ledger, roster: Roster) -> None:
    ledger.end_run()
    ledger.approve(roster.to_json())
    event = {"roster": roster.fingerprint, "action": "approve", "outcome": "approved"}
    ledger.record(event | {"sites": sorted(roster.sites)})
