"""The roster: the public keys of a study's coordinator and sites. Every party holds a copy."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import tomli_w

from dissd.support.errors import InputError
from dissd.support.settings_file import FORMAT, Section, open_settings
from dissd.support.types import Json
from dissd.transport.identity.keys import SigningKey, parse_public, public_text

KEYS = ("coordinator", "honest_sites", "sites")

_LONGEST_NAME = 200


@dataclass(frozen=True)
class Roster:
    coordinator: str
    sites: Mapping[str, str]
    honest_sites: int | None = None
    """For a private study, the fewest sites that add their noise and keep their masks secret."""

    def __post_init__(self) -> None:
        if not self.sites:
            raise InputError("the roster lists no site")
        if self.honest_sites is not None and not 1 <= self.honest_sites <= len(self.sites):
            raise InputError(f"the honest sites must number from 1 to the {len(self.sites)} listed")
        for name in self.sites:
            if not (0 < len(name) <= _LONGEST_NAME and name.isprintable()):
                raise InputError(f"{name!r} cannot be a site's name")
        owners = {self.coordinator: "the coordinator"}
        for name, key in self.sites.items():
            if key in owners:
                raise InputError(f"site '{name}' has the same key as {owners[key]}; make its own")
            owners[key] = f"site '{name}'"

    @cached_property
    def digest(self) -> bytes:
        """A digest that is equal for every copy, whatever its layout."""
        honest = [] if self.honest_sites is None else [self.honest_sites]
        listing = json.dumps([self.coordinator, sorted(self.sites.items()), *honest])
        return hashlib.sha256(listing.encode()).digest()

    @property
    def fingerprint(self) -> str:
        """For people to compare by telephone."""
        return self.digest[:16].hex("-", 2)

    def to_json(self) -> Json:
        honest = {} if self.honest_sites is None else {"honest_sites": self.honest_sites}
        return {
            "coordinator": self.coordinator,
            **honest,
            "sites": dict(sorted(self.sites.items())),
        }

    def to_toml(self) -> str:
        return tomli_w.dumps({"format": FORMAT, **self.to_json()})


@dataclass(frozen=True)
class Credentials:
    """What one party needs to take part in a signed study."""

    key: SigningKey
    roster: Roster


def load_roster(path: Path) -> Roster:
    return read_roster(open_settings(path, KEYS))


def read_roster(file: Section) -> Roster:
    listed = file.section("sites", None)
    sites = {name: _public_key(listed, name) for name in listed.names()}
    with file.about("sites"):
        roster = Roster(_public_key(file, "coordinator"), sites)
    with file.about("honest_sites"):
        return replace(roster, honest_sites=file.get("honest_sites", int))


def _public_key(section: Section, name: str) -> str:
    key = section.need(name, str).strip()
    with section.about(name):
        parse_public(key)
    return key


def new_roster(
    coordinator: SigningKey, sites: Mapping[str, SigningKey], honest_sites: int | None = None
) -> Roster:
    keys = {name: public_text(key) for name, key in sites.items()}
    return Roster(public_text(coordinator), keys, honest_sites)
