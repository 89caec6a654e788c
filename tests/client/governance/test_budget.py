"""The budget of exchanges: renewal by period, and studies that it cannot pay for."""

from datetime import date
from functools import partial

import pytest
from rehearsing import edit, failure, finish, succeed, with_date

from dissd.client.governance import budget
from dissd.client.governance.ledger import Ledger
from dissd.client.governance.policy import Policy


@pytest.mark.parametrize(
    ("period", "last_day", "first_day"),
    [
        ("week", "2030-05-19", "2030-05-20"),
        ("month", "2030-05-31", "2030-06-01"),
        ("quarter", "2030-06-30", "2030-07-01"),
        ("year", "2030-12-31", "2031-01-01"),
    ],
)
def test_a_budget_is_renewed_once_in_each_period(period, last_day, first_day, monkeypatch):
    policy, ledger = Policy(renew_budget=period), Ledger()
    ledger.spend_privacy(77)

    def spent_on(day, policy=policy):
        monkeypatch.setattr(budget, "_today", lambda: date.fromisoformat(day))
        ledger.spend(600)
        foreseen = budget.left(policy, ledger)
        budget.renew_if_due(policy, ledger)
        assert foreseen == 600 - ledger.spent
        return ledger.spent

    assert spent_on("2020-01-01", Policy()) == 600
    # Neither adding the key nor turning the clock back and forth renews anything.
    days = ("2030-05-15", last_day, first_day, first_day, last_day, first_day)
    assert [spent_on(day) for day in days] == [600, 600, 0, 600, 600, 600]
    assert spent_on("2040-01-01", Policy()) == 600
    assert ledger.privacy_spent == 77


def test_nobody_pays_for_a_study_that_one_site_cannot_afford(clinics):
    study = clinics()
    edit(study.study, analyses={"crude": {"formula": "y ~ dose"}, "adjusted": {}})
    edit(study.site("west"), policy__renew_budget="month")
    study.run()

    def spent():
        return [study.audit(name)[-1]["budget_spent"] for name in study.names]

    cost = spent()[0]
    edit(study.site("west"), policy__budget=2 * cost - 2)
    sites = study.join_all()
    line = failure(study.serve(), 2)
    assert all(words in line for words in ("site 'west'", f"{cost - 1} exchanges", "next month"))
    assert [site.wait() for site in sites] == [2] * 3
    assert spent() == [cost] * 3

    west = study.join("west", partial(with_date, date(2999, 1, 1)))
    finish(study.serve(), [west, *study.join_all(but="west")])
    assert spent() == [2 * cost, 2 * cost, cost]
    assert "began a new month" in succeed(study.start("audit", study.site("west")))
    edit(study.site("west"), policy__renew_budget="daily")
    assert "week, month" in failure(study.start("audit", study.site("west")), 2)
