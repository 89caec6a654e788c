"""The text of the site and study files that dissd writes."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomli_w

from dissd.client.governance.policy import STUDY_WIDE, Policy
from dissd.data.read.options import Reading
from dissd.support.settings_file import FORMAT
from dissd.support.types import Json
from dissd.transport.identity import certificates

_SECURE_HEADING = "[policy.under_secure_sums]\n"
_TRUST = """\
# The coordinator applies these limits to the total of all sites, and this site trusts it to.
# Take a name out to apply that limit to this site's own rows. See docs/hospital/privacy.md.
"""


def new_policy(**choices: Any) -> Policy:
    """A new site leaves its limits to the total. A file that does not say so never does."""
    return Policy(study_wide=STUDY_WIDE, **choices)


def toml_text(title: str, values: Mapping[str, object]) -> str:
    return f"# {title}\n" + tomli_w.dumps({"format": FORMAT, **values}, multiline_strings=True)


def site_text(
    name: str, table: Path, site_column: str | None, policy: Policy, **others: object
) -> str:
    values = {
        "name": name,
        "table": os.path.abspath(table),
        **({"site_column": site_column} if site_column else {}),
        "key": "site.key",
        "roster": "roster.toml",
        "authority": certificates.AUTHORITY,
        **others,
        "policy": policy.to_json(),
    }
    text = toml_text("One hospital's file, for `dissd join`. Paths count from this folder.", values)
    return text.replace(_SECURE_HEADING, _SECURE_HEADING + _TRUST)


def study_values(name: str, listen: str, address: str) -> Json:
    return {
        "name": name,
        "listen": listen,
        "address": address,
        "key": "coordinator.key",
        "roster": "roster.toml",
        "codebook": "codebook.toml",
        "tls": {"certificate": f"tls/{certificates.CERTIFICATE}", "key": f"tls/{certificates.KEY}"},
    }


def study_text(values: Json) -> str:
    title = "The coordinator's file, for `dissd serve`. Paths count from this folder."
    return toml_text(title, values)


def reading_table(reading: Reading, codebook: Path | None) -> Json:
    values = reading.to_json() | ({"codebook": os.path.abspath(codebook)} if codebook else {})
    return {"reading": values} if values else {}
