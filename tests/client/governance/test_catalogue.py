"""Each request's outcome under each limit, against a record that changes only on purpose.

Run this file as a script to record them again, and read the difference.
"""

import json
from collections import defaultdict
from dataclasses import replace

import pytest
from helpers import FIXTURES
from requesting import EXACT, LENIENT, West, limited

from dissd.client.governance.catalogue import answer
from dissd.client.governance.enforcement import Enforcement
from dissd.client.governance.policy import STUDY_WIDE, Policy
from dissd.client.site import Site
from dissd.protocol.queries import query_of
from dissd.support.errors import DissdError

RECORD = FIXTURES / "outcomes.json"


def everywhere(**changes):
    policy = limited(**changes)
    return replace(policy, secure_limits=policy.limits)


POLICIES = {
    "lenient": LENIENT,
    "default": Policy(),
    "allow": replace(LENIENT, allow=()),
    "least_sites": replace(LENIENT, least_sites=4),
    "columns": replace(LENIENT, columns=("age",)),
    "outcomes": replace(LENIENT, outcomes=("died",)),
    "most_levels": replace(LENIENT, most_levels=2),
    "least_difference": replace(LENIENT, least_difference=500),
    "least_gaps": replace(LENIENT, least_gaps=500),
    "least_rows": everywhere(least_rows=500),
    "least_cell": everywhere(least_cell=60),
    "least_cell in the clear": limited(least_cell=60),
    "working_share": everywhere(working_share=0.001),
    "study_wide": replace(everywhere(least_rows=500, working_share=0.001), study_wide=STUDY_WIDE),
}


def outcomes(action):
    """What leaves, or why nothing does, with the policies under which that is so."""
    west, found = West(action), defaultdict(list)
    site, query = west.member.site, query_of(west.request)
    whole = answer(site, west.request)
    for name, policy in POLICIES.items():
        for among in (0, 3):
            rules = Enforcement(Site(site.name, site.table), policy, among)
            try:
                working = rules.admit(query)
                reply = rules.release(query, whole)
            except DissdError as error:
                outcome = f"refused: {error.message}"
            else:
                added = sorted({*reply.sums, *reply.wide} - {*whole.sums, *whole.wide})
                marks = int(reply.sums["limits"].sum()) if "limits" in added else None
                outcome = f"sent: {len(working)} columns, {added=}, {marks=}, "
                outcome += f"own={bool(reply.own)}, info={bool(reply.info)}"
            found[outcome].append(name + " (masked)" * bool(among))
    return {outcome: ", ".join(names) for outcome, names in found.items()}


@pytest.mark.parametrize("action", EXACT)
def test_each_outcome_is_the_recorded_one(action):
    assert outcomes(action) == json.loads(RECORD.read_text())[action]


if __name__ == "__main__":
    RECORD.write_text(json.dumps({action: outcomes(action) for action in EXACT}, indent=1) + "\n")
