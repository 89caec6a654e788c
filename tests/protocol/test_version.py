"""Two builds that cannot talk to each other never print the same version."""

import json
import tomllib
from dataclasses import MISSING, fields

from helpers import FIXTURES, PROJECT, run_dissd

import dissd
from dissd.protocol.queries import QUERIES
from dissd.protocol.version import FIRST_RELEASES, VERSION


def numbers(release):
    return tuple(map(int, release.split(".")))


def required_keys(query):
    needed = (f for f in fields(query) if f.default is MISSING and f.default_factory is MISSING)
    return " ".join(sorted(filter(None, (f.metadata.get("key", f.name) for f in needed))))


def test_the_protocol_has_a_release_of_its_own():
    project = tomllib.loads((PROJECT / "pyproject.toml").read_text())["project"]
    assert project["version"] == dissd.__version__
    *earlier, own = (numbers(FIRST_RELEASES[k]) for k in range(1, VERSION + 1))
    assert max(earlier) < own <= numbers(dissd.__version__)
    page = (PROJECT / "docs" / "reference" / "flower.md").read_text()
    assert f"| {VERSION} | {FIRST_RELEASES[VERSION]} |" in page
    shown = run_dissd("--version").stdout
    assert shown == f"dissd {dissd.__version__} (protocol version {VERSION})\n"


def test_requests_keep_their_required_keys_under_one_protocol():
    recorded = json.loads((FIXTURES / "protocols.json").read_text())[str(VERSION)]
    assert {action: required_keys(QUERIES[action]) for action in recorded} == recorded
