"""What a comparison's requests and files can tell of a patient."""

from dataclasses import replace

import numpy as np
import pytest
from comparing import at_hospitals, compared, model, patients
from requesting import LENIENT, West

import dissd
from dissd.client.governance.policy import Policy
from dissd.protocol.queries import query_of
from dissd.results.gate.gate import published
from dissd.support.errors import RefusalError

AGE = np.array([3])  # After the arm and two wards.


def crafted(west, slope, estimand="ate", **more):
    query = replace(query_of(west.request), terms=AGE, betas=np.array([[slope]]), estimand=estimand)
    unaimed = {"propensity_directions": None} if hasattr(query, "mixes") else {}
    return replace(query, **more, **unaimed).request()


@pytest.mark.parametrize("action", ["query.balance", "query.parts", "query.scores", "query.curves"])
def test_a_model_that_puts_the_weight_on_one_patient_is_refused(action):
    west = West(action)
    with pytest.raises(RefusalError, match="least_spread"):
        west.ask(crafted(west, 10.0))


def test_lowering_cannot_leave_one_patient_either():
    west = West("query.parts")
    with pytest.raises(RefusalError, match="least_spread"):
        west.ask(crafted(west, 1.0, lowering=np.full((1, 2), 4.0)))


def test_two_weightings_that_differ_in_one_patient_are_refused():
    frame = patients().assign(code=lambda f: 1 * (f.index < 9))  # Three rows at each site.
    inputs = model("logistic", formula="y ~ code", site_intercepts=False)
    with pytest.raises(RefusalError, match="difference between this reply and an earlier one"):
        at_hospitals(frame, inputs, LENIENT, secure_sums=False)


def test_two_histograms_that_differ_in_one_patient_are_refused():
    west = West("query.balance")
    first = west.ask(crafted(west, 0.5, "overlap")).sums["histogram"]
    assert not ((first > 0) & (first < 3)).any()
    with pytest.raises(RefusalError, match="difference between this reply and an earlier one"):  # noqa: PT012
        for step in range(1, 40):
            west.ask(
                crafted(
                    west,
                    0.5,
                    "overlap",
                    treated_log_odds=query_of(west.request).treated_log_odds + step / 2000,
                )
            )


def test_each_control_needs_the_policy_and_enough_events():
    frame = patients(controls=6).assign(nc_rare=lambda f: 1 * (f.index == f.arm.idxmax()))
    inputs = model("logistic", negative_control=["nc_*"])
    with pytest.raises(RefusalError, match=r"'nc_0' under policy\.outcomes"):
        at_hospitals(frame, inputs, Policy(outcomes=("y",)))
    with pytest.raises(RefusalError, match="outcome 'nc_rare'"):
        at_hospitals(frame, inputs, LENIENT, secure_sums=False)
    found, hospitals = at_hospitals(frame, inputs)
    assert "too few events for negative control 'nc_rare'" in found.warnings[0]
    asked = [
        request.settings["controls"] for request, _ in hospitals.replies("west", "query.scores")
    ]
    assert len(asked) == 4
    assert "nc_rare" not in str(asked)


def test_a_few_gaps_in_a_control_are_refused_in_the_clear():
    frame = patients(controls=1).assign(nc_0=lambda f: f.nc_0.mask(f.index == 0))
    with pytest.raises(RefusalError, match="have a gap in 'nc_0'"):
        at_hospitals(
            frame, model("logistic", negative_control=["nc_0"]), LENIENT, secure_sums=False
        )


def test_an_outcome_that_is_rare_in_one_arm_is_refused():
    frame = patients()
    frame["y"] *= (frame.arm == 0) | ((frame.y * frame.arm).cumsum() <= 2)
    with pytest.raises(RefusalError, match="in one arm, fewer than the 3 rows"):
        at_hospitals(frame, model("logistic"))


def test_no_reply_or_file_holds_a_patients_value_or_is_as_long_as_the_rows(tmp_path):
    frame = patients("cox", controls=2)
    inputs = model("cox", negative_control=["nc_*"], time_grid=[20])
    found, hospitals = at_hospitals(frame, inputs, LENIENT, secure_sums=False)
    own = frame.query("site == 'west'")[["age", "y_days", "nc_0_days"]].to_numpy().ravel()
    for action in ("arms", "balance", "parts", "scores", "curves"):
        replies = hospitals.replies("west", f"query.{action}")
        assert replies
        for sums in (array for _, reply in replies for array in reply.sums.values()):
            assert 300 not in sums.shape
            assert not np.isclose(sums.ravel()[:, None], own, 1e-9, 0).any()
    text = "".join(path.read_text() for path in found.write(tmp_path))
    assert not any(f"{value:.6f}"[:-1] in text for value in own)


def test_small_counts_and_their_complements_are_withheld():
    frame = patients(rows=900)
    order = frame.groupby("arm").cumcount()
    frame["code"] = 1 * (order < np.where(frame.arm, 2, 20))
    frame["dose"] = frame.age * (order < np.where(frame.arm, 1, 30))
    frame.loc[(frame.ward == "b") & (frame.arm == 1) & (order > 6), "ward"] = "a"
    frame.loc[frame.index[-1], "age"] = np.nan
    assert 0 < ((frame.ward == "b") & (frame.arm == 1)).sum() < 3
    options = {"formula": None, "outcome": "y", "unblind": True}
    open_record = compared(frame, **options).to_dict()
    record = compared(frame, **options, least_cell=3).to_dict()
    hidden = [row for row in record["balance"] if row["before"] is None]
    assert [row["term"] for row in hidden] == ["ward[T.b]", "code", "dose"]
    assert not any(isinstance(value, float) for row in hidden for value in row.values())
    assert record["left_out"]["gaps"] == {"age": None}
    assert record["left_out"]["of"] is None
    for arm, whole in zip(record["groups"], open_record["groups"], strict=True):
        pairs = [
            (a["n"], b["n"]) for a, b in zip(arm["preference"], whole["preference"], strict=True)
        ]
        withheld = [true for shown, true in pairs if shown is None]
        assert not {shown for shown, _ in pairs} & {1, 2}
        assert not withheld or (len(withheld) > 1 and sum(withheld) > 3)


def test_a_column_that_a_table_one_hides_is_hidden_here_too():
    frame = patients()
    frame.loc[frame.index[:2], "ward"] = "d"
    table = dissd.describe(frame, site_column="site", by="arm", columns=["ward"]).to_dict()
    alone = compared(patients(), least_cell=3).to_dict()
    together = published({"table": table, "compare": alone})["compare"]
    assert None not in [row["before"] for row in alone["balance"]]
    assert [row["before"] is None for row in together["balance"]] == [True, True, False, False]


def test_sites_with_one_arm_do_not_count_towards_least_sites():
    frame = patients()
    frame.loc[(frame.index % 4 == 0) & (frame.arm == frame.arm.max()), "site"] = "east"
    at_hospitals(frame, model("logistic"), Policy(least_sites=3))
    with pytest.raises(RefusalError, match=r"only 3 sites with both arms.*need 4"):
        at_hospitals(frame, model("logistic"), Policy(least_sites=4))
