"""The dry run names what a study will ask for: all of it, and no more."""

import pytest
from helpers import clinic

from benchmarks.hospitals import Hospitals
from dissd.client.governance.policy import Policy
from dissd.protocol.disclosure import PERMISSIONS
from dissd.protocol.options import Options
from dissd.protocol.queries import QUERIES
from dissd.strategy.analyses.planned_requests import permissions_of, planned_requests
from dissd.support.errors import RefusalError

MODEL = {"site_column": "site", "formula": "y ~ age + dose + ward"}
STUDIES = [
    {"select": "all", "by_site": True},
    {"select": "sparse", "loss": "median"},
    {"select": "all", "loss": "huber", "se": "hc0"},
    {"select": "sparse", "loss": "huber", "se": "hc0"},
    {"select": "all", "se": "cluster"},
    *(
        {"method": "paper", "start": start, **more}
        for start in ("local", "random", "proximal")
        for more in (
            {"select": "all"},
            {"select": "sparse"},
            {"select": "sparse", "threshold": 0.05},
            {"select": "all", "loss": "huber"},
            {"select": "all", "loss": "huber", "delta": 1.5, "master": "south"},
            {"select": "all", "loss": "median", "bandwidth": 1.0},
        )
    ),
]


def run(options, allow):
    hospitals = Hospitals(clinic(), Policy(allow=tuple(allow)), **MODEL, **options)
    assert hospitals.run().valid
    return {action for _, action, *_ in hospitals.heard} & QUERIES.keys()


@pytest.mark.parametrize("options", STUDIES, ids=str)
def test_the_planned_requests_are_those_that_are_made(options):
    planned = planned_requests(Options(**options), has_pool=False)
    named, made = {request.query.action for request in planned}, run(options, PERMISSIONS)
    assert made <= named
    # Only the totals show the need for these.
    assert named - made <= {"query.cells", "query.labelled", "train.path"}


@pytest.mark.parametrize("options", STUDIES, ids=str)
def test_the_planned_permissions_suffice_and_each_is_needed(options):
    planned = planned_requests(Options(**options), has_pool=False)
    needed = permissions_of((r for r in planned if r.refusal == "stops"), masked=True).keys()
    run(options, needed)
    for permission in needed:
        with pytest.raises(RefusalError):
            run(options, PERMISSIONS.keys() - {permission})


def test_the_command_prints_the_plan(clinics):
    study = clinics("--method", "paper", "--start", "proximal", "--select", "sparse")
    command = study.start("join", study.site("west"), "--dry-run", study.study)
    assert command.wait() == 0, command.stderr
    assert "query.scale" in command.stdout
    assert "local_start" not in command.stdout + study.site("west").read_text()
