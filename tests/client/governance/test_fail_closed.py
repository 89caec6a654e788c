"""Every request against every limit, and against what a later release might add to it."""

import dataclasses
import json

import numpy as np
import pytest
from helpers import answer_with, clinic
from requesting import EXACT, LENIENT, MODEL, West, limited

from benchmarks.hospitals import Hospitals
from dissd.client.governance.catalogue import CATALOGUE
from dissd.protocol.messages import Reply, Request
from dissd.protocol.queries import QUERIES
from dissd.protocol.queries.model import DesignQuery, FitQuery
from dissd.protocol.queries.table_one import CohortQuery
from dissd.strategy.driver.exchange import read_replies
from dissd.support.errors import DissdError, RefusalError
from dissd.transport import codec
from dissd.transport.identity import signing


def _about_a_design(query):
    return issubclass(query, DesignQuery)


_CODES = ("query.code_counts", "query.code_names")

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
        lambda query: query.action not in ("query.columns", *_CODES),
    ),
    "least_cell": (
        limited(least_cell=60),
        lambda query: (
            query.action not in ("query.columns", "query.learn", "query.check", "query.overlap")
            and query.action not in _CODES  # See tests/strategy/test_codes.py.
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
    step, west = CATALOGUE["train.step"].answer, West("train.step")
    answer_with(monkeypatch, "train.step", lambda *given: Reply(step(*given).sums))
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
    leave_out = CATALOGUE["query.leave_out"].answer

    def refusing(site, query):
        if site.name == "west":
            raise RefusalError("no")
        return leave_out(site, query)

    answer_with(monkeypatch, "query.leave_out", refusing)
    record = Hospitals(clinic(), LENIENT, by_site=True, **MODEL).run().to_dict()
    assert record["by_site"]
    assert not record["leave_one_out"]
    assert "by_site" in [notice["code"] for notice in record["notices"]]
