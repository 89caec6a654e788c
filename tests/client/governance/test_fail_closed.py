"""Every request against every limit, and against what a later release might add to it."""

import dataclasses
import json
from functools import cache, partial

import numpy as np
import pytest
from helpers import clinic

from benchmarks.hospitals import Hospitals
from dissd.client.answers.handlers import HANDLERS
from dissd.client.governance.ledger import Ledger
from dissd.client.governance.policy import Limits, Policy
from dissd.client.site import Site
from dissd.client.site_app import SiteContext, call
from dissd.protocol.disclosure import PERMISSIONS
from dissd.protocol.messages import Reply, Request
from dissd.protocol.queries import QUERIES
from dissd.protocol.queries.model import DesignQuery, FitQuery
from dissd.protocol.queries.table_one import CohortQuery
from dissd.strategy.analyses import table_one
from dissd.strategy.analyses.check import check_query, check_tables
from dissd.strategy.analyses.compare_rows import compare_rows
from dissd.strategy.driver.exchange import read_replies
from dissd.strategy.driver.handshake import Handshake
from dissd.strategy.study import Study
from dissd.support.errors import DissdError, RefusalError
from dissd.transport import codec
from dissd.transport.identity import signing

EXACT = [action for action in QUERIES if action != "query.private"]  # See test_private_site.py.
MODEL = {"site_column": "site", "formula": "y ~ center(age) + dose + ward", "master": "west"}
LENIENT = Policy(allow=tuple(PERMISSIONS), secure_sums=False)
STUDIES = [
    {"loss": "cox", "formula": "Surv(time, y) ~ center(age) + dose + ward", "time_grid": [20]},
    {"impute": 2},
    {"loss": "logistic", "formula": "y ~ center(age) + dose + ward + code", "exposure": "dose"},
    {"select": "sparse", "by_site": True, "validate": True},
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
        hospitals = Hospitals(frame, LENIENT, secure_sums=False, **MODEL | options)
        hospitals.run(codebook=None)
        for site, action, content, _ in hospitals.heard:
            if site == "west":
                found[action] = hospitals, codec.decode_request(action, content)
    return found


@cache
def request_beside_a_fit(action):
    hospitals = Hospitals(clinic(), LENIENT, secure_sums=False, **MODEL)
    options, codebook = hospitals.settings["options"], hospitals.settings["codebook"]
    hospitals.run(partial(check_tables, check_query([options], codebook)))
    table = table_one.preview(Study(options=options, sites=(), codebook=codebook))
    hospitals.run(partial(compare_rows, {"a": options, "b": options, "table": table}))
    hospitals.run(table_one.table_one)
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


def _about_a_design(query):
    return issubclass(query, DesignQuery)


# Each limit, too strict for west, and the requests to which it can apply.
LIMITS = {
    "secure sums": (dataclasses.replace(LENIENT, secure_sums=True), lambda _: True),
    "most_exchanges": (dataclasses.replace(LENIENT, most_exchanges=0), lambda _: True),
    "budget": (dataclasses.replace(LENIENT, budget=0), lambda _: True),
    "policy.approval": (dataclasses.replace(LENIENT, approval=True), lambda _: True),
    "least_rows": (limited(least_rows=500), lambda _: True),
    "policy.allow": (dataclasses.replace(LENIENT, allow=()), lambda q: q.disclosure.needs),
    "policy.columns": (
        dataclasses.replace(LENIENT, columns=("age",)),
        lambda query: issubclass(query, DesignQuery | CohortQuery),
    ),
    "policy.outcomes": (dataclasses.replace(LENIENT, outcomes=("died",)), _about_a_design),
    "most_levels": (
        dataclasses.replace(LENIENT, most_levels=2),
        lambda query: query.action != "query.columns",
    ),
    "least_cell": (
        limited(least_cell=60),
        lambda query: (
            query.action not in ("query.columns", "query.learn", "query.check", "query.overlap")
        ),
    ),
    "working_share": (limited(working_share=0.001), lambda query: query.disclosure.hessian_terms),
    "least_spread": (limited(least_spread=500), lambda query: issubclass(query, FitQuery)),
}


@pytest.mark.parametrize("action", EXACT)
def test_every_request_against_every_limit(action):
    west = West(action)
    west.ask(west.request)
    for key, (policy, applies) in LIMITS.items():
        if applies(QUERIES[action]):
            with pytest.raises(RefusalError, match=key):
                West(action, policy).ask(west.request)


def test_a_handler_cannot_opt_out_of_the_spread_check(monkeypatch):
    step, west = HANDLERS["train.step"], West("train.step")
    monkeypatch.setitem(HANDLERS, "train.step", lambda *given: Reply(step(*given).sums))
    with pytest.raises(DissdError, match="does not state its rows' weights"):
        west.ask(west.request)


def test_two_fits_in_one_reply_may_not_differ_in_one_row():
    west = West("query.leave_out")
    terms, scaling = west.request.arrays["terms"], west.request.arrays["scaling"]
    # Under Huber's loss with a tiny δ, a small move changes ψ only for a row at the fit.
    table = west.member.site.rows(west.request.design)
    betas = np.zeros((2, len(terms)))
    betas[:, 0] = (table.y[0] - scaling[0, -1]) / scaling[1, -1] + np.array([0, 5e-8])
    settings = {"loss": {"name": "huber", "delta": 1e-7}, "left_out": ["north", "south"]}
    crafted = dataclasses.replace(
        west.request,
        settings=west.request.settings | settings,
        arrays=west.request.arrays | {"betas": betas},
    )
    with pytest.raises(RefusalError, match=r"difference.*least_spread"):
        west.ask(crafted)


def with_additions(request):
    """The request and its header, each time with one thing that this release does not know."""
    replace, settings = dataclasses.replace, request.settings
    yield "epsilon", replace(request, settings=settings | {"epsilon": 1.0}), {}
    yield "offsets", replace(request, arrays=request.arrays | {"offsets": np.ones(2)}), {}
    yield "epsilon", request, {"epsilon": "1"}
    yield "query.later", replace(request, action="query.later"), {}
    yield "no type", replace(request, action="no type"), {}
    if request.design:
        design = json.dumps(json.loads(request.design) | {"frailty": "dose"})
        yield "frailty", replace(request, design=design), {}
    if "loss" in settings:
        yield "probit", replace(request, settings=settings | {"loss": {"name": "probit"}}), {}
        yield (
            "cap",
            replace(request, settings=settings | {"loss": settings["loss"] | {"cap": 1}}),
            {},
        )
    if "intercept" in settings:
        yield "nested", replace(request, settings=settings | {"intercept": "nested"}), {}
        yield "dose|weights", replace(request, settings=settings | {"weights": "dose"}), {}


@pytest.mark.parametrize("action", [*EXACT, signing.HELLO, signing.GOODBYE])
def test_what_a_site_does_not_know_is_refused_signed_and_logged(action, tmp_path):
    west = West(action, folder=tmp_path)
    for name, request, header in with_additions(west.request):
        with pytest.raises(DissdError, match=f"'({name})'.*upgrade dissd"):
            west.ask(request, **header)
        entry = json.loads((tmp_path / "audit.jsonl").read_text().splitlines()[-1])
        assert entry["outcome"] == "refused"
        assert "upgrade dissd" in entry["reason"]


def test_no_total_lacks_a_site():
    request = Request("query.leave_out", sums={"gradient": (2,)}, optional=True)
    arrived = {
        "leeds": codec.encode_reply("leeds", Reply({"gradient": np.ones(2)})),
        "york": codec.encode_failure("york", RefusalError("no"), "no"),
    }
    for masked in (False, True):
        answer, _ = read_replies(request, codec.encode_request(request), arrived, masked=masked)
        assert (answer.totals, answer.refused) == ({}, {"york": "no"})
    with pytest.raises(ValueError, match="every site"):
        dataclasses.replace(request, sites=("leeds",))


def test_a_study_goes_on_without_the_refits_that_a_site_refuses(monkeypatch):
    leave_out = HANDLERS["query.leave_out"]

    def refusing(site, query):
        if site.name == "west":
            raise RefusalError("no")
        return leave_out(site, query)

    monkeypatch.setitem(HANDLERS, "query.leave_out", refusing)
    record = Hospitals(clinic(), LENIENT, by_site=True, **MODEL).run().to_dict()
    assert record["by_site"]
    assert not record["leave_one_out"]
    assert "by_site" in [notice["code"] for notice in record["notices"]]
