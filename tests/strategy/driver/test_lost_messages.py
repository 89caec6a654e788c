"""A SuperNode that restarts loses its message, and the SuperLink reports no error."""

import dataclasses

import pytest
from helpers import clinic
from rehearsing import gap

import dissd
from benchmarks.hospitals import Hospitals
from dissd.server.grids.local import LocalGrid
from dissd.strategy.driver import handshake, signed_collector

MODEL = {"site_column": "site", "formula": "y ~ age + dose + ward", "loss": "poisson"}


def lose_once(monkeypatch, action, what):
    """The coordinator takes the Grid for a SuperLink's. Returns the list of what was lost."""
    deliver, lost = LocalGrid.deliver, []

    def deliver_or_lose(grid, message):
        is_due = message.metadata.message_type == action and not lost
        if not is_due or what == "reply":
            deliver(grid, message)
        if is_due:
            grid.pull_messages([message.metadata.message_id])
            lost.append(message)

    monkeypatch.setattr(LocalGrid, "deliver", deliver_or_lose)
    monkeypatch.setattr(signed_collector, "HostedGrid", type("NoGrid", (), {}))
    return lost


@pytest.mark.parametrize("what", ["request", "reply"])
@pytest.mark.parametrize("action", ["query.hello", "train.step"])
def test_a_lost_message_is_sent_again(action, what, monkeypatch):
    local = dissd.fit(clinic("poisson"), **MODEL).to_dict()
    hospitals = Hospitals(clinic("poisson"), timeout=60, **MODEL)
    lost = lose_once(monkeypatch, action, what)
    for module in (handshake, signed_collector):
        monkeypatch.setattr(module, "RESEND_SECONDS", 0.2)
    assert gap(hospitals.run().to_dict(), local) < 1e-8
    assert lost


def test_a_time_out_that_comes_first_names_the_silent_site(monkeypatch):
    hospitals = Hospitals(clinic("poisson"), **MODEL)
    lose_once(monkeypatch, "train.step", "request")
    with pytest.raises(dissd.FederationError, match="no reply from site 'north'"):
        hospitals.run(options=dataclasses.replace(hospitals.settings["options"], timeout=0.5))
