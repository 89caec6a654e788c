"""One honest request of each kind, and a site to put it to under any policy."""

import dataclasses
from functools import cache, partial

import numpy as np
from helpers import clinic

from benchmarks.hospitals import Hospitals
from dissd.client.governance.ledger import Ledger
from dissd.client.governance.policy import Limits, Policy
from dissd.client.site import Site
from dissd.client.site_app import SiteContext, call
from dissd.data.tables.codes import KEY, Codes
from dissd.protocol.disclosure import PERMISSIONS
from dissd.protocol.messages import Request
from dissd.protocol.queries import QUERIES, Arms, Balance, Curves, Parts, Scores
from dissd.strategy.analyses import table_one
from dissd.strategy.analyses.check import check_query, check_tables
from dissd.strategy.analyses.compare import compare
from dissd.strategy.analyses.compare_rows import compare_rows
from dissd.strategy.driver.handshake import Handshake
from dissd.strategy.study import Study
from dissd.support.errors import DissdError
from dissd.transport import codec
from dissd.transport.identity import signing

EXACT = [action for action in QUERIES if action != "query.private"]  # See test_private_site.py.
MODEL = {"site_column": "site", "formula": "y ~ center(age) + dose + ward", "master": "west"}
LENIENT = Policy(allow=tuple(PERMISSIONS), secure_sums=False)
STUDIES = [
    {"loss": "logistic", "random_intercepts": True, "validate": True},
    {"loss": "cox", "formula": "Surv(time, y) ~ center(age) + dose + ward", "time_grid": [20]},
    {"select": "elastic-net", "loss": "logistic"},
    {"proxy": ["guess"]},
    {"impute": 2},
    {"impute": 2, "formula": "y ~ center(age) + dose + ward + stage"},
    {"formula": "y ~ center(age) + dose * ward"},
    {"loss": "logistic", "formula": "y ~ center(age) + dose + ward + code", "exposure": "dose"},
    {"select": "sparse", "by_site": True, "validate": True},
    {"formula": "y ~ . - ward", "select": "sparse"},
    {"method": "paper", "select": "sparse"},
    {"method": "paper", "start": "proximal"},
]


@cache
def honest_requests():
    """One request of each kind that west was really sent, with the study that sent it."""
    found = {}
    for options in STUDIES:
        frame = clinic(options.get("loss", "linear"))
        if "code" in options.get("formula", ""):  # So rare that it needs its likelihood.
            frame["code"] = 1 * (frame.groupby("site").cumcount() < 4)
        if "stage" in options.get("formula", ""):
            frame["stage"] = np.resize(["i", "ii", "iii", None], len(frame))
        if "." in options.get("formula", ""):  # An extracted table.
            frame["code_a_30"] = 1 * (frame.index % 4 == 0)
            frame.attrs[KEY] = Codes(("code_*_30",)).to_text()
        if "proxy" in options:
            frame = frame.assign(guess=frame.y + np.sin(frame.index), y=frame.y[::2])
        hospitals = Hospitals(frame, LENIENT, secure_sums=False, **MODEL | options)
        hospitals.run(codebook=None)
        is_usual = options.get("select") != "elastic-net" and not {"stage", "*", "."} & set(
            options.get("formula", "").split()
        )
        for site, action, content, _ in hospitals.heard:
            if site == "west" and (is_usual or action not in found):
                found[action] = hospitals, codec.decode_request(action, content)
    return found | _comparing()


def _comparing():
    frame = clinic("cox")
    frame["arm"], frame["nc"] = np.resize([0, 1], len(frame)), np.resize([0, 0, 1], len(frame))
    model = {"loss": "cox", "formula": "Surv(time, y) ~ age + dose + ward", "time_grid": [20]}
    hospitals = Hospitals(frame, LENIENT, secure_sums=False, site_column="site", **model)
    inputs = model | {"treatment": "arm", "negative_control": ["nc"], "unblind": True}
    hospitals.run(compare, codebook=None, inputs=inputs)
    actions = (kind.action for kind in (Arms, Balance, Parts, Scores, Curves))
    return {action: (hospitals, hospitals.replies("west", action)[-1][0]) for action in actions}


@cache
def request_beside_a_fit(action):
    hospitals = Hospitals(clinic(), LENIENT, secure_sums=False, **MODEL)
    options, codebook = hospitals.settings["options"], hospitals.settings["codebook"]
    hospitals.run(partial(check_tables, check_query([options], codebook)))
    table = table_one.preview(Study(options=options, sites=(), codebook=codebook))
    hospitals.run(partial(compare_rows, {"a": options, "b": options, "table": table}))
    hospitals.run(table_one.table_one)
    hospitals.run(table_one.table_one, inputs={"columns": ["dose", "ward"], "weights": "age"})
    return hospitals, hospitals.replies("west", action)[0][0]


class West:
    """The site in a new run, under another policy."""

    def __init__(self, action, policy=LENIENT, folder=None):
        hospitals, self.request = honest_requests().get(action) or request_beside_a_fit(action)
        known = hospitals.members["west"]
        site = Site("west", known.site.table)
        self.member = dataclasses.replace(known, site=site, ledger=Ledger(folder), policy=policy)
        self.coordinator = Handshake(hospitals.settings["credentials"], "run", {}, patient=True)
        self.ask(Request(signing.HELLO, {"challenge": ""}))

    def ask(self, request, **header):
        content, digest = self.coordinator.seal(request, run="run", round=2, study="", **header)
        reply = call(SiteContext(self.member.respond), request.action, content)
        assert self.coordinator.is_from("west", reply, digest)
        if isinstance(found := codec.decode_reply(reply), DissdError):
            raise found
        return found


def limited(**changes):
    return dataclasses.replace(LENIENT, limits=dataclasses.replace(Limits(), **changes))
