"""Sites with a budget, in this process: what they refuse, and that nothing else rests on a row."""

import dataclasses
import json

import numpy as np
import pandas as pd
import pytest
from helpers import clinic
from privacy_helpers import FORMULA, never_wait, private_hospitals, request, seed_the_noise

import dissd
from benchmarks.hospitals import Hospitals
from dissd.client.answers.private import noise, release
from dissd.client.governance import governed_site, private_site
from dissd.client.governance.ledger import Ledger, Run
from dissd.client.governance.policy import Policy
from dissd.client.governance.privacy_budget import PrivacyBudget
from dissd.client.governance.recovery import recover
from dissd.client.site import Site
from dissd.data.read.sources import as_table
from dissd.families import FAMILIES, Widths
from dissd.numerics import zcdp
from dissd.protocol.messages import Reply, Request
from dissd.protocol.options import Options
from dissd.protocol.private_options import check_private
from dissd.protocol.queries import QUERIES
from dissd.protocol.queries.private import GRID
from dissd.strategy.driver.handshake import Handshake
from dissd.transport import codec
from dissd.transport.identity import signing

COST = 10**9


class Coordinator:
    """Signs whatever a test wants to ask of the site `north`."""

    def __init__(self, hospitals):
        self.members, self.north = hospitals.members, hospitals.members["north"]
        self.handshake = Handshake(hospitals.settings["credentials"], "run", {}, patient=True)
        self.greet()

    def send(self, name, asked, **envelope):
        content, _ = self.handshake.seal(asked, run="run", **envelope)
        return self.members[name].respond(asked.action, content)

    def greet(self):
        hello = Request(signing.HELLO, {"challenge": "0"})
        replies = [self.send(name, hello) for name in sorted(self.members)]
        self.keys = b"".join(codec.field(reply, "masking_key", bytes) for reply in replies)

    def renew_keys(self):
        self.send("north", Request(signing.GOODBYE, {"status": 4, "reason": "", "final": False}))
        self.greet()

    def ask(self, query, number=2, *, masked=True):
        asked = query if isinstance(query, Request) else query.request()
        keys = {"keys": self.keys} if masked else {}
        return codec.decode_reply(self.send("north", asked, study="s", round=number, **keys))


@pytest.fixture(autouse=True)
def _prompt(monkeypatch):
    never_wait(monkeypatch)


@pytest.fixture
def frame():
    return clinic(rows=4000)


@pytest.fixture
def scales(monkeypatch):
    """The scale of each draw."""
    drawn, with_noise = [], noise.with_noise
    monkeypatch.setattr(noise, "with_noise", lambda v, s: drawn.append(s) or with_noise(v, s))
    return drawn


def test_every_request_of_an_exact_study_is_refused_by_name(frame, monkeypatch):
    exact = Hospitals(frame, site_column="site", formula=FORMULA, select="sparse")
    exact.run()
    heard = {a: codec.decode_request(a, sent) for _, a, sent, _ in exact.heard if a in QUERIES}
    coordinator = Coordinator(private_hospitals(frame))
    assert len(heard) >= 4
    for action, asked in heard.items():
        assert f"answer to {action} would be exact" in coordinator.ask(asked).message
    # Whatever its payload, and even if a later release were to declare it.
    monkeypatch.setattr(governed_site, "query_of", lambda _: request({}))
    for action in {*QUERIES, "query.later"} - {"query.private"}:
        assert f"answer to {action} would be exact" in coordinator.ask(Request(action)).message
    assert coordinator.north.ledger.privacy_spent == 0


def test_a_site_without_a_budget_refuses_a_private_request(frame):
    coordinator = Coordinator(Hospitals(frame, site_column="site", formula=FORMULA))
    assert "no privacy budget" in coordinator.ask(request({"norms": COST})).message


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"costs": {"norms": 0}}, "such costs"),
        ({"costs": {"norms": -COST, "gradient": 2 * COST}}, "such costs"),
        ({"reserve": COST - 1}, "more than its study set aside"),
        ({"reserve": 10**13}, "nothing renews it"),
        ({"radius": 0.0}, "such bounds"),
        ({"cap": float("nan")}, "such bounds"),
        ({"beta": np.full(5, np.inf)}, "such numbers"),
        ({"beta": np.zeros(4)}, "such terms"),
        ({"edges": np.array([1.0, 0.0])}, "such edges"),
        ({"matrix_columns": np.arange(5) + 1}, "such matrix"),
        ({"costs": {"gains": COST}}, "such matrix"),
        ({"loss": FAMILIES["poisson"].loss(Widths())}, "--loss poisson"),
        ({"loss": FAMILIES["logistic"].loss(Widths())}, "such loss"),
        ({"design": request({}).design[:-1] + ',"cluster":"age"}'}, "a model's cluster"),
        ({"design": request({}).design.replace('"age",', '{"code":"center(age)"},')}, "center"),
    ],
)
def test_a_crafted_request_is_refused_and_costs_nothing(changes, words, scales):
    coordinator = Coordinator(private_hospitals(clinic(rows=60)))
    query = dataclasses.replace(request({"norms": COST}), **changes)
    assert words in coordinator.ask(query).message
    assert not scales
    assert coordinator.north.ledger.privacy_spent == 0


def test_the_honest_sites_come_from_the_roster_and_only_with_masks(frame, scales):
    coordinator = Coordinator(private_hospitals(frame, honest=3, policy={"secure_sums": False}))
    query, whole = request({"norms": COST}), GRID / np.sqrt(2 * COST * zcdp.UNIT)
    told = dataclasses.replace(query.request(), settings={**query.request().settings, "honest": 9})
    assert "does not know the key 'honest'" in coordinator.ask(told).message
    told = dataclasses.replace(told, settings={**query.request().settings, "costs": {"loss": COST}})
    assert "does not know the release 'loss'" in coordinator.ask(told).message
    assert coordinator.ask(dataclasses.replace(query, reserve=2 * COST)).masked
    assert coordinator.ask(query, 3, masked=False).sums
    assert scales == pytest.approx([whole / np.sqrt(3), whole])


def test_new_masks_cover_the_same_draw_and_a_round_has_one_draw(frame, scales):
    coordinator = Coordinator(private_hospitals(frame))
    query = request({"norms": COST}, reserve=5 * COST)
    first = coordinator.ask(query).masked["norms"]
    assert np.array_equal(coordinator.ask(query).masked["norms"], first)
    coordinator.renew_keys()
    assert not np.array_equal(coordinator.ask(query).masked["norms"], first)
    other = dataclasses.replace(query, radius=2.0, reserve=4 * COST)
    assert "already drawn noise" in coordinator.ask(other).message
    assert "already drawn noise" in coordinator.ask(query, masked=False).message
    assert (len(scales), coordinator.north.ledger.privacy_spent) == (1, COST)
    assert "set aside" in coordinator.ask(query, 3).message
    assert coordinator.ask(other, 3).masked
    coordinator.renew_keys()
    assert "replay" in coordinator.ask(query).message
    assert (len(scales), coordinator.north.ledger.privacy_spent) == (2, 2 * COST)


def test_the_budget_lasts_across_studies_and_a_refusal_costs_no_site_anything(frame):
    hospitals = private_hospitals(frame, budget=8, private=5)
    hospitals.run()
    hospitals.run()
    spent = [member.ledger.privacy_spent for member in hospitals.members.values()]
    assert spent == pytest.approx([2 * zcdp.cost_for(5, 1e-6)] * 3, abs=100)
    hospitals.members["north"].policy = Policy(privacy=PrivacyBudget(50, reply_seconds=3600))
    with pytest.raises(dissd.InputError, match=r"site 'south': the study needs ρ = 0\.46.*ε = 5"):
        hospitals.run()
    assert spent == [member.ledger.privacy_spent for member in hospitals.members.values()]


def test_a_study_does_not_begin_if_it_would_run_out_of_exchanges(frame):
    hospitals = private_hospitals(frame, budget=8, private=3, policy={"budget": 17})
    hospitals.run()
    spent = hospitals.members["north"].ledger.privacy_spent
    with pytest.raises(dissd.InputError, match="needs up to 9 exchanges"):
        hospitals.run()
    assert hospitals.members["north"].ledger.privacy_spent == spent


def spoilt(frame):
    rows = frame.astype(object)
    for k, (name, cell) in enumerate([("age", "old"), ("dose", np.inf), ("ward", "z"), ("y", 1e9)]):
        rows.iloc[k, rows.columns.get_loc(name)] = cell
    return rows


def test_no_refusal_field_or_size_depends_on_the_rows(frame, caplog):
    north = frame[frame.site == "north"]
    transcripts = []
    for rows in north, north[:1], north[:0], spoilt(north), north.assign(ward="a", y=1.0)[:50]:
        hospitals = private_hospitals(frame, budget=8)
        member = hospitals.members["north"]
        hospitals.members["north"] = dataclasses.replace(member, site=Site("north", as_table(rows)))
        assert hospitals.run().valid
        replies = [reply for name, _, _, reply in hospitals.heard if name == "north"]
        headers = [{**codec.header_of(r), "signature": 0, "masking_key": 0} for r in replies]
        headers = [header | {"roster": 0} for header in headers]
        shapes = [{k: a.shape for k, a in codec.arrays_of(r).items()} for r in replies]
        assert all(key.startswith("masked/") for shape in shapes for key in shape)
        transcripts.append((headers, shapes, list(map(codec.size, replies))))
    assert all(transcript == transcripts[0] for transcript in transcripts)
    for name in "age", "dose", "ward", "y":
        assert f"'{name}' has a bad cell or a value outside the codebook in 1 row" in caplog.text


def test_a_bad_row_counts_as_no_row(frame, monkeypatch):
    records = []
    for rows in pd.concat([spoilt(frame[:4]), frame[4:]]), frame[4:]:
        seed_the_noise(monkeypatch)
        hospitals = private_hospitals(frame)
        for name, member in hospitals.members.items():
            member.site = Site(name, as_table(rows[rows.site == name]))
        records.append(hospitals.run().to_dict())
    assert records[0] == records[1]


def test_an_exception_has_no_name(frame, monkeypatch):
    def fail(*_):
        raise MemoryError("row 17")

    monkeypatch.setattr(release, "bounded_sums", fail)
    refusal = Coordinator(private_hospitals(frame)).ask(request({"norms": COST}))
    assert refusal.message == "it could not answer"


def test_a_faulty_design_fails_alike_with_and_without_rows(frame):
    spline = "cr(age, knots=[1e-320], lower_bound=0, upper_bound=1e299)"
    query = request({"norms": COST}, formula=f"y ~ {spline}")
    for rows in frame, frame[:0]:
        coordinator = Coordinator(private_hospitals(frame))
        coordinator.north.site = Site("north", as_table(rows))
        assert coordinator.ask(query).message == "it could not answer"


def test_a_reply_leaves_on_schedule(frame, monkeypatch, caplog):
    coordinator, clock = Coordinator(private_hospitals(frame)), [0.0]
    coordinator.north.policy = Policy(privacy=PrivacyBudget(3, reply_seconds=5))
    monkeypatch.setattr(private_site.time, "monotonic", lambda: sum(clock))
    monkeypatch.setattr(private_site.time, "sleep", clock.append)
    sums = release.bounded_sums
    for number, (work, delay) in enumerate([(0.01, 5), (4.9, 5), (5.1, 10), (1, 5)], 2):
        monkeypatch.setattr(release, "bounded_sums", lambda *a, w=work: clock.append(w) or sums(*a))
        began, before = sum(clock), caplog.text.count("took 5.1 seconds")
        assert coordinator.ask(request({"norms": COST}, reserve=(9 - number) * COST), number).masked
        assert sum(clock) - began == pytest.approx(delay)
        assert caplog.text.count("took 5.1 seconds") - before == (work > 5)
    other = request({"norms": COST}, formula="y ~ age")
    assert "one design" in coordinator.ask(other, 6).message
    coordinator.north.ledger.end_run()
    coordinator.north.ledger.save(Run("run", private_site.ANY_TABLE))
    coordinator.greet()
    assert "an earlier reply was late" in coordinator.ask(other).message
    coordinator.north.policy = Policy(privacy=PrivacyBudget(3, reply_seconds=6))
    assert coordinator.ask(other).masked


def test_what_is_free_touches_no_row_and_a_design_is_bounded(frame, monkeypatch):
    monkeypatch.delattr(release, "SeparateRows")
    coordinator = Coordinator(private_hospitals(frame))
    assert coordinator.ask(request({})) == Reply()
    terms = [{"code": f"I(age + {k} + {' + '.join(['dose'] * 15)})"} for k in range(200)]
    design = json.dumps(json.loads(request({}).design) | {"terms": terms})
    coordinator = Coordinator(private_hospitals(frame))
    assert "too long" in coordinator.ask(request({}, design=design)).message


@pytest.mark.parametrize("record", ["tally", "log"])
def test_a_run_that_drew_noise_stays_closed_after_the_ledger_is_lost(record, frame, tmp_path):
    hospitals, state = private_hospitals(frame), tmp_path / "state"
    north, tally = hospitals.members["north"], tmp_path / "spent" if record == "tally" else None
    north.ledger = Ledger(state, tally=tally)
    coordinator, query = Coordinator(hospitals), request({"norms": COST})
    assert coordinator.ask(query).masked
    north.ledger.close()
    (state / "ledger.sqlite").unlink()
    if tally:
        (state / "audit.jsonl").unlink()
    else:
        list(recover(state, north.credentials.roster, north.policy))
    north.ledger = Ledger(state, tally=tally)
    north.ledger.check_tally()
    assert north.ledger.privacy_spent == COST
    hello = coordinator.send("north", Request(signing.HELLO, {"challenge": "0"}))
    assert "this run has ended" in codec.decode_reply(hello).message


def test_a_run_keeps_the_rows_that_it_began_with(frame, monkeypatch):
    monkeypatch.setattr(noise, "with_noise", lambda sums, _: sums)
    coordinator = Coordinator(private_hospitals(frame, policy={"secure_sums": False}))
    first = coordinator.ask(request({"norms": COST}, reserve=2 * COST), masked=False)
    reread = dataclasses.replace(
        coordinator.north, site=Site("north", as_table(frame[:5])), snapshot=None
    )
    reread.carry_on_from(coordinator.north)
    coordinator.members["north"] = reread
    second = coordinator.ask(request({"norms": COST}), 3, masked=False)
    assert np.array_equal(first.sums["norms"], second.sums["norms"])


def test_the_coordinator_sends_no_exact_request_under_private(frame):
    def counting(_):
        yield Request("query.describe")

    hospitals = private_hospitals(frame)
    with pytest.raises(dissd.InputError, match=r"--private does not go with query\.describe"):
        hospitals.run(counting)
    assert not hospitals.heard


def test_an_option_that_is_not_listed_is_refused():
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Later(Options):
        strata: str | None = None

        def __post_init__(self):
            check_private(self, lambda name: f"--{name}")

    Later(private=3)
    with pytest.raises(dissd.InputError, match="--private does not go with --strata"):
        Later(private=3, strata="ward")


@pytest.mark.parametrize(
    ("key", "value"),
    [
        *[("columns", ("age",)), ("outcomes", ("died",)), ("most_levels", 2), ("approval", True)],
        *[("least_sites", 4), ("most_exchanges", 0), ("budget", 0), ("secure_sums", True)],
    ],
)
def test_the_limits_that_need_no_row_still_apply(key, value, scales):
    coordinator = Coordinator(private_hospitals(clinic(rows=60), policy={key: value}))
    refusal = coordinator.ask(request({"norms": COST}), masked=key != "secure_sums")
    assert f"policy.{key}" in refusal.message
    assert not scales
