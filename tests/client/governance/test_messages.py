"""Messages that are signed by the right key, but that must be refused all the same."""

import dataclasses

import numpy as np
import pytest
from helpers import answer_with, clinic

import dissd
from benchmarks.hospitals import Hospitals
from dissd.client.governance import governed_site as member_module
from dissd.client.governance.catalogue import CATALOGUE
from dissd.protocol.messages import Reply, Request
from dissd.strategy.driver import exchange
from dissd.strategy.driver.handshake import Handshake
from dissd.support.errors import DissdError, RefusalError
from dissd.transport import codec
from dissd.transport.identity import signing

MODEL = {"site_column": "site", "formula": "y ~ age + dose + ward", "loss": "poisson"}


class Asker:
    """The coordinator of a run that stopped before its goodbye, free to ask west anything."""

    def __init__(self, monkeypatch):
        hospitals = Hospitals(clinic("poisson"), **MODEL)
        with monkeypatch.context() as patch:
            patch.setattr(
                "dissd.strategy.driver.signed_collector.SignedCollector.dismiss", lambda *_: None
            )
            hospitals.run()
        self.member = hospitals.members["west"]
        self.sent = [(action, c) for site, action, c, _ in hospitals.heard if site == "west"]
        self.step = hospitals.replies("west", "train.step")[0][0]
        header = codec.header_of(self.sent[-1][1])
        self.envelope = {key: header[key] for key in ("run", "keys", "study")} | {"round": 99}
        self.handshake = Handshake(
            hospitals.settings["credentials"], header["run"], {}, patient=True
        )

    def send(self, action, content):
        reply = codec.decode_reply(self.member.respond(action, content))
        if isinstance(reply, DissdError):
            raise reply
        return reply

    def ask(self, request, **envelope):
        return self.send(
            request.action, self.handshake.seal(request, **(self.envelope | envelope))[0]
        )

    def ask_step(self, **arrays):
        return self.ask(dataclasses.replace(self.step, arrays={**self.step.arrays, **arrays}))


@pytest.fixture
def asker(monkeypatch):
    return Asker(monkeypatch)


def test_an_earlier_request_cannot_be_replayed(asker):
    assert asker.send(*asker.sent[-1]).info == {}  # The last one may be sent again.
    with pytest.raises(DissdError, match="replay"):
        asker.send(*asker.sent[2])


def test_a_run_that_has_ended_cannot_reopen(asker):
    asker.ask(Request(signing.GOODBYE, {"status": 0, "reason": "", "final": True}))
    for message in (asker.sent[0], asker.sent[-1]):
        with pytest.raises(RefusalError, match="has ended"):
            asker.send(*message)


@pytest.mark.parametrize("action", [signing.HELLO, signing.GOODBYE])
def test_a_greeting_under_another_roster_cannot_end_a_run(asker, action):
    known = asker.handshake.credentials
    roster = dataclasses.replace(known.roster, sites={"west": known.roster.sites["west"]})
    other = Handshake(dataclasses.replace(known, roster=roster), "", {}, patient=True)
    is_hello = action == signing.HELLO
    words = {"challenge": ""} if is_hello else {"status": 0, "reason": "", "final": True}
    content, _ = other.seal(
        Request(action, words), run="new" if is_hello else asker.envelope["run"]
    )
    with pytest.raises(DissdError, match="roster differs"):
        asker.send(action, content)
    assert asker.ask_step().masked


def test_a_site_never_masks_with_another_key_than_its_peers_have(asker):
    asker.member.ledger.suspend_run()
    asker.send(*asker.sent[0])
    with pytest.raises(DissdError, match="no longer has that masking key"):
        asker.ask_step()


@pytest.mark.parametrize("part", ["settings", "round", "keys", "arrays", "action"])
def test_an_altered_request(asker, part):
    action = "query.scale" if part == "action" else "train.step"
    content, _ = asker.handshake.seal(asker.step, **asker.envelope)
    if part == "arrays":
        content["arrays"]["beta"] = codec.pack(asker.step.arrays["beta"] + 1)
    elif part == "keys":
        del content["header"]["keys"]
    elif part != "action":
        content["header"][part] = content["header"][part] * 2
    with pytest.raises(DissdError, match="not signed"):
        asker.send(action, content)


def test_masking_keys_that_the_coordinator_made_up(asker):
    keys = asker.envelope["keys"]
    with pytest.raises(DissdError, match="masking key for site 'north'"):
        asker.ask(asker.step, keys=bytes([9]) * 32 + keys[32:])
    with pytest.raises(DissdError, match="masking key for each"):
        asker.ask(asker.step, keys=keys[signing.SIGNED_KEY_BYTES :])


@pytest.mark.parametrize(
    "arrays",
    [
        {"terms": np.array([0, 1, 2, 3, 99])},
        {"terms": np.array([0, 1, 2, 3, -1])},
        {"terms": np.zeros(5, np.int64)},
        {"terms": np.arange(5.0)},
        {"beta": np.full((2, 5), np.nan)},
        {"beta": np.zeros(3)},
        {"scaling": np.zeros((2, 5))},
    ],
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_malformed_request(asker, arrays):
    assert asker.ask_step().masked
    with pytest.raises(DissdError, match=r"cannot be used|could not answer|not finite"):
        asker.ask_step(**arrays)


def test_an_oversized_request(asker, monkeypatch):
    monkeypatch.setattr(member_module, "_LARGEST_REQUEST", 10_000)
    with pytest.raises(DissdError, match="larger than"):
        asker.ask_step(padding=np.zeros(2_000))


def test_coefficients_that_single_out_one_row(asker):
    beta = np.zeros((2, 5))
    beta[:, -1] = 9.0
    with pytest.raises(RefusalError, match="too few of its rows"):
        asker.ask_step(beta=beta)


@pytest.mark.parametrize("secure_sums", [False, True])
@pytest.mark.parametrize(
    ("extra", "words"),
    [
        ({"gradient": np.full(5, np.inf)}, "not finite"),
        ({"gradient": np.zeros(6)}, "shape|other masked sums"),
        ({"padding": np.zeros(50_000)}, "more than the request calls for"),
    ],
)
def test_a_bad_reply_is_refused_with_the_sites_name(extra, words, secure_sums, monkeypatch):
    step = CATALOGUE["train.step"].answer

    def spoilt(site, request):
        reply = step(site, request)
        return Reply({**reply.sums, **extra}) if site.name == "west" else reply

    answer_with(monkeypatch, "train.step", spoilt)
    monkeypatch.setattr(exchange, "_ROOM_FOR_THE_REST", 10_000)
    with pytest.raises(dissd.DissdError, match=f"site 'west'.*({words})"):
        dissd.fit(clinic("poisson"), secure_sums=secure_sums, **MODEL)


def test_malformed_row_counts_are_refused_with_the_sites_name(monkeypatch):
    describe = CATALOGUE["query.describe"].answer

    def spoilt(site, request):
        reply = describe(site, request)
        return dataclasses.replace(reply, info={**reply.info, "dropped": [[9, 1]]})

    answer_with(monkeypatch, "query.describe", spoilt)
    with pytest.raises(dissd.FederationError, match="site 'north' sent malformed"):
        dissd.fit(clinic("poisson"), **MODEL)
