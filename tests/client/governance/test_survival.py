"""What a Cox model lets leave a hospital. The last risk sets rest on few patients."""

import dataclasses
import itertools

import numpy as np
import pandas as pd
import pytest
from helpers import clinic
from rehearsing import gap

import dissd
from benchmarks.calibration.survival import followed
from benchmarks.hospitals import Hospitals
from dissd.client.answers.rows import scaled_rows
from dissd.client.governance.catalogue import answer
from dissd.client.governance.policy import STUDY_WIDE, Limits, Policy
from dissd.protocol.messages import MalformedError
from dissd.protocol.queries import query_of
from dissd.support.errors import RefusalError
from dissd.transport import codec

MODEL = {"site_column": "site", "loss": "cox", "formula": "Surv(time, y) ~ ."}
CLEAR = Policy(secure_sums=False)
UNGUARDED = Policy(secure_sums=False, limits=Limits(1, 0, 1000.0, 0.0))


def patients(rows=900):
    rng, site = np.random.default_rng(0), np.arange(rows) % 3
    frame = pd.DataFrame(rng.normal(size=(rows, 20))).add_prefix("x").assign(site=site)
    frame["time"], frame["y"] = followed(rng, 0.5 * frame.x0.to_numpy(), site)
    return frame


def closest_match(hospitals, name="0"):
    """The largest |correlation| of a site's gradients, or their differences, with one patient's
    row, or with the difference between two of the last at risk."""
    steps, site = hospitals.replies(name, "train.step"), hospitals.members[name].site
    query = query_of(steps[0][0])
    x = scaled_rows(site, query).x.values
    last = x[np.argsort(site.rows(query.design).follow_up.stop)[-10:]]
    rows = np.vstack([x, *(a - b for a, b in itertools.combinations(last, 2))])
    sent = [reply.sums["gradient"] for _, reply in steps]
    for _, action, _, content in hospitals.heard:
        if action == "query.trends" and (scores := _scores(content, name)) is not None:
            sent += list(scores.reshape(2, -1))
    found = np.array(sent + [a - b for a, b in itertools.combinations(sent, 2)])
    found = found[np.linalg.norm(found, axis=1) > 1e-9]
    found, rows = (v / np.linalg.norm(v, axis=1, keepdims=True) for v in (found, rows))
    return np.abs(found @ rows.T).max()


def _scores(content, name):
    reply = codec.decode_reply(content)
    is_sent = codec.sender(content) == name and not isinstance(reply, RefusalError)
    return reply.sums["scores"] if is_sent else None


def test_honest_replies_hold_no_row_and_no_time():
    frame = patients()
    hospitals = Hospitals(frame, CLEAR, secure_sums=False, **MODEL)
    assert "proportional_hazards" in hospitals.run().to_dict()["survival"]
    assert closest_match(hospitals) < 0.9
    replies = (codec.decode_reply(content) for *_, content in hospitals.heard)
    sums = [{**r.sums, **r.wide} for r in replies if not isinstance(r, RefusalError)]
    sent = np.sort(np.concatenate([np.ravel(value) for one in sums for value in one.values()]))
    nearest = sent[np.searchsorted(sent, frame.time * (1 - 1e-12))]
    assert not np.isclose(nearest, frame.time, rtol=1e-11, atol=0).any()


def test_a_late_event_with_one_other_at_risk_would_show_in_the_trend_and_is_refused():
    frame = patients()
    frame.loc[[0, 3], ["time", "y"]] = [[1e4, 1], [2e4, 0]]
    open_sites = Hospitals(frame, UNGUARDED, secure_sums=False, **MODEL)
    open_sites.run()
    assert closest_match(open_sites) > 0.99

    hospitals = Hospitals(frame, CLEAR, secure_sums=False, **MODEL)
    result = hospitals.run()
    assert closest_match(hospitals) < 0.9
    assert result.valid
    assert "Proportional hazards were not tested" in " ".join(result.warnings)


def test_only_rows_in_a_risk_set_count_towards_a_sites_limits():
    frame = patients()
    here = frame[frame.site == 0].time.sort_values().index
    frame.loc[here, "y"] = 1 * (np.arange(len(here)) >= len(here) - 4)
    with pytest.raises(RefusalError, match=r"site '0'.*least_rows"):
        Hospitals(frame, CLEAR, secure_sums=False, **MODEL).run()
    pooled = Hospitals(frame, Policy(study_wide=STUDY_WIDE), **MODEL).run().to_dict()
    assert gap(pooled, dissd.fit(frame, **MODEL).to_dict()) < 1e-6


def cells_of(table):
    """All counts that a reader can work out from the curves."""
    for curve in table["curves"]:
        at_risk, events = np.array(curve["at_risk"]), np.diff(curve["events"])
        yield from (*at_risk, *events, *(-np.diff(at_risk) - events))


def test_under_secure_sums_intervals_merge_until_no_count_is_small():
    frame = clinic("cox")
    model = MODEL | {"exposure": "ward", "time_grid": np.arange(1, 41) * 3.0}
    free = dissd.fit(frame, **model).to_dict()["survival"]["kaplan_meier"]
    assert any(0 < count < 3 for count in cells_of(free))
    hospitals = Hospitals(frame, **model)
    found = hospitals.run().to_dict()["survival"]
    table = found["kaplan_meier"]
    assert not any(0 < count < 3 for count in cells_of(table))
    assert len(table["times"]) > 4
    at = [free["times"].index(time) for time in table["times"]]
    for ours, theirs in zip(table["curves"], free["curves"], strict=True):
        assert ours["survival"] == pytest.approx([theirs["survival"][k] for k in at])
    # The sums of relative hazards are only ever asked for on such a grid.
    grid = hospitals.replies("west", "query.baseline")[0][0].arrays["grid"]
    assert not np.isin(np.histogram(frame.time[frame.y == 1], np.r_[0, grid])[0], (1, 2)).any()


def test_without_secure_sums_no_small_count_leaves_a_site():
    model = MODEL | {"time_grid": np.arange(1, 19) * 4.0}
    hospitals = Hospitals(clinic("cox", 1200), CLEAR, secure_sums=False, **model)
    assert "kaplan_meier" in hospitals.run().to_dict()["survival"]
    replies = [codec.decode_reply(c) for _, asked, _, c in hospitals.heard if "life" in asked]
    assert any("an interval of time" in str(reply) for reply in replies)
    for reply in (reply for reply in replies if not isinstance(reply, RefusalError)):
        assert not np.isin(reply.sums["counts"], (1, 2)).any()


def test_a_fine_grid_or_many_groups_are_refused():
    hospitals = Hospitals(clinic("cox"), **MODEL)
    hospitals.run()
    request, site = (
        hospitals.replies("west", "query.life_table")[0][0],
        hospitals.members["west"].site,
    )
    changes = [
        {"arrays": {"grid": np.arange(1.0, 42)}},
        {"arrays": {"grid": np.array([2.0, 1.0])}},
        {"settings": {"by": ["ward"] * 3}},
        {"settings": {"by": ["time"]}},
    ]
    for change in changes:
        with pytest.raises(MalformedError):
            answer(site, dataclasses.replace(request, **change))


def test_the_time_is_an_outcome_and_a_stratum_is_a_column_under_the_policy():
    model = MODEL | {"formula": "Surv(time, y) ~ age + strata(ward)"}
    for policy, words in (
        (Policy(outcomes=("y",)), "'time'"),
        (Policy(columns=("age",)), "'ward'"),
    ):
        with pytest.raises(RefusalError, match=words):
            Hospitals(clinic("cox"), policy, **model).run()
