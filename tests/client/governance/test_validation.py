"""`--validate` among governed sites: what the default policy gives, and what needs permission."""

import dataclasses

import numpy as np
import pytest
from helpers import LOSSES, clinic
from validating import MODEL, SURVIVAL, followed, half_width, notices_of, rows_of

import dissd
from benchmarks.hospitals import Hospitals
from dissd.client.answers.rows import scaled_rows
from dissd.client.governance.enforcement import Enforcement
from dissd.client.governance.policy import Policy
from dissd.protocol.messages import MalformedError
from dissd.protocol.queries import query_of
from dissd.strategy.analyses.validation import validate_model
from dissd.strategy.driver.shared_record import record_for
from dissd.strategy.validation.stored_model import StoredModel
from dissd.support.errors import RefusalError
from dissd.validation.sums import GROUP_SUMS

WILLING = Policy(allow=("estimates",))
CLEAR = Policy(allow=("estimates",), secure_sums=False)
LOGISTIC = {**MODEL, "loss": "logistic", "validate": True}


def gap(found, expected):
    """The largest difference between two rows of figures, as a share of an interval's reach."""
    names = [key.removesuffix("_low") for key in expected if "_low" in key and expected[key]]
    assert "calibration_slope" in names
    return max(abs(found[name] - expected[name]) / half_width(expected, name) for name in names)


def sent(hospitals, action):
    return [reply for site in hospitals.members for _, reply in hospitals.replies(site, action)]


@pytest.fixture(scope="module")
def in_the_clear():
    hospitals = Hospitals(clinic("logistic", rows=1200), CLEAR, **LOGISTIC, secure_sums=False)
    assert rows_of(hospitals.run())[None]["held_out"] == "refitted"
    return hospitals


@pytest.mark.parametrize("select", ["all", "sparse"])
def test_sixteen_sites_need_few_exchanges_with_or_without_permission(select):
    frame = clinic("logistic", rows=3200).assign(site=[f"s{k % 16:02}" for k in range(3200)])
    options = {**LOGISTIC, "select": select, "unlabelled": frame.drop(columns=["y", "site"])}
    expected = rows_of(dissd.fit(frame, **options))
    options["pool"] = options.pop("unlabelled")

    willing = Hospitals(frame, WILLING, **options).run()
    for site, row in expected.items():  # Under a policy the overall AUC has fewer bins.
        assert gap(rows_of(willing)[site], row) < (1e-3 if site else 0.02)
    assert not notices_of(willing)
    wary = Hospitals(frame, **options).run()
    assert rows_of(wary).keys() == {None}
    assert gap(rows_of(wary)[None], expected[None]) < 0.25
    assert "one Newton step" in notices_of(wary)
    assert max(willing.rounds, wary.rounds) < Policy().most_exchanges / 2


@pytest.mark.parametrize(
    "options",
    [
        *({"loss": loss} for loss in LOSSES),
        {"loss": "logistic", "weights": "w", "cluster": "patient", "firth": True},
        {"loss": "logistic", "site_intercepts": True, "impute": 10},
        {"loss": "huber", "select": "sparse", "exposure": "dose"},
        {"loss": "poisson", "select": "grouped", "formula": "y ~ (age + dose + ward) ** 2"},
        {"loss": "poisson", "random_intercepts": True},
        {"loss": "cox", "weights": "w", "cluster": "patient"},
    ],
    ids=str,
)
def test_one_step_at_each_site_comes_close_to_the_refits(options):
    is_cox = options["loss"] == "cox"
    frame = followed(900) if is_cox else clinic(options["loss"], rows=900)
    frame = frame.assign(w=np.arange(900) % 3 + 1.0, patient=np.arange(900) // 4)
    if "impute" in options:
        frame.loc[frame.index % 5 == 0, "age"] = np.nan
    options = (SURVIVAL if is_cox else MODEL) | options | {"validate": True}
    found = rows_of(Hospitals(frame, **options).run())[None]
    limit = 1e-6 if options["loss"] == "linear" else 0.5 if "impute" in options else 0.25
    assert found["held_out"] == "one_step"
    assert gap(found, rows_of(dissd.fit(frame, **options))[None]) < limit


def test_one_wary_site_keeps_every_sum_hidden_and_only_its_own_figures_back():
    policies = {"north": WILLING, "south": WILLING}
    hospitals = Hospitals(clinic("logistic"), policies, **LOGISTIC)
    result = hospitals.run()
    assert rows_of(result).keys() == {None, "north", "south"}
    assert not sent(hospitals, "train.held_out")
    for _, reply in hospitals.replies("west", "query.judge"):
        assert reply.masked
        assert not any([reply.sums, reply.own, reply.info])
    assert "no own figures for site 'west'" in " ".join(result.summary().split())
    received = record_for("south", result.to_dict())
    assert [row["site"] for row in received["validation"]] == [None, "south"]
    assert "west" not in " ".join(received["warnings"])


def test_totals_without_a_site_do_show_its_own_sums(in_the_clear):
    """That is why they need its permission."""
    first = {site: in_the_clear.replies(site, "train.held_out")[0] for site in in_the_clear.members}
    query = query_of(first["west"][0])
    totals = {key: sum(reply.sums[key] for _, reply in first.values()) for key in query.sums()}
    without = dict(zip(query.left_out, query.parted(totals), strict=True))["west"]["gradient"]
    own = {site: in_the_clear.replies(site, "train.step")[0][1].sums["gradient"] for site in first}
    assert sum(own.values()) - without == pytest.approx(own["west"])
    site = in_the_clear.members["west"].site
    for action in ("query.own_share", "train.held_out", "query.judge"):
        with pytest.raises(RefusalError, match='add "estimates"'):
            Enforcement(site, Policy(), 3).admit(
                query_of(in_the_clear.replies("west", action)[0][0])
            )


def test_no_reply_of_the_refits_holds_a_row():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(900, 25))
    sites = [(x[k::3], 1.0 * (x[k::3, 0] > rng.logistic(size=300))) for k in range(3)]
    hospitals = Hospitals(sites, CLEAR, loss="logistic", validate=True, secure_sums=False)
    assert rows_of(hospitals.run())[None]["held_out"] == "refitted"
    replies = hospitals.replies("site0", "train.held_out")
    rows = scaled_rows(hospitals.members["site0"].site, query_of(replies[0][0])).x.values
    steps = [own for request, reply in replies for own in query_of(request).parted(reply.sums)]
    for vectors in ([own["gradient"] for own in steps], [own["columns"][1] for own in steps]):
        found = (np.array(vectors)[:, None] - vectors).reshape(-1, rows.shape[1])
        found = found[np.linalg.norm(found, axis=1) > 1e-9]
        sizes = np.outer(np.linalg.norm(found, axis=1), np.linalg.norm(rows, axis=1))
        assert np.abs(found @ rows.T / sizes).max() < 0.99


def test_without_secure_sums_no_site_sends_a_small_cell(in_the_clear):
    replies = sent(in_the_clear, "query.judge")
    bins = [reply.sums["bins"][0] for reply in replies if "bins" in reply.sums]
    sides = [GROUP_SUMS.index(name) for name in ("with_event", "without_event")]
    groups = [reply.sums["groups"][sides].ravel() for reply in replies if "groups" in reply.sums]
    for cells in map(np.concatenate, (bins, groups)):
        assert cells[cells > 0].min() >= 3
    site = in_the_clear.members["west"].site
    query = query_of(in_the_clear.replies("west", "query.judge")[0][0])
    for change in ({"least_cell": 1}, {"masked": True}):
        with pytest.raises(RefusalError, match="least_cell"):
            Enforcement(site, CLEAR, 0).admit(dataclasses.replace(query, **change))


def test_a_site_with_few_events_has_no_figures_and_no_point_of_the_plot_has_few():
    frame = clinic("logistic", rows=900)
    frame.loc[frame.index % 4 > 0, "y"] = 0.0
    frame.loc[frame.site == "west", "y"] *= frame[frame.site == "west"].y.cumsum() <= 7
    strict = dataclasses.replace(WILLING, limits=dataclasses.replace(WILLING.limits, least_cell=8))
    found = rows_of(Hospitals(frame, strict, **LOGISTIC).run())
    assert found.keys() == {None, "north", "south"}
    events = [point["n"] * point["observed"] for point in found[None]["calibration"]]
    assert min(events) >= 8
    assert sum(events) == pytest.approx(frame.y.sum())


def test_too_few_events_before_the_horizon_give_no_figures():
    frame = followed().assign(days=lambda f: f.days + 10 * (f.index != f.y.idxmax()) - 0.5)
    frame.loc[frame.y.idxmax(), "days"] = 0.5
    stored = StoredModel.of(dissd.fit(followed(), **SURVIVAL).to_dict(), {"at": 5})
    with pytest.raises(RefusalError, match="rows to be judged have fewer than the 3"):
        Hospitals(frame, **SURVIVAL).run(validate_model, inputs=stored.to_json())


def test_a_site_applies_its_own_limit_on_gaps_to_the_refits_though_they_are_masked(caplog):
    frame = clinic(rows=900)
    frame.loc[frame.index % 12 == 0, "dose"] = np.nan
    result = Hospitals(frame, WILLING, **MODEL, impute=3, validate=True).run()
    assert "refused by a site's policy" in notices_of(result)
    assert "policy.least_gaps" in caplog.text
    assert rows_of(result)[None]["held_out"] == "one_step"


def test_running_out_of_exchanges_costs_the_validation_and_not_the_fit():
    result = Hospitals(clinic("logistic"), Policy(most_exchanges=9), **LOGISTIC).run()
    assert result.valid
    assert "validation" not in result.to_dict()
    assert "not validated" in notices_of(result)
    assert "policy.most_exchanges" in notices_of(result)


@pytest.mark.parametrize(("old", "new"), [("logistic", "poisson"), ("shared", "none"), ("[", "")])
def test_a_step_cannot_differ_from_the_request_that_the_policy_judged(in_the_clear, old, new):
    query = query_of(in_the_clear.replies("west", "train.held_out")[0][0])
    changed = dataclasses.replace(query, layouts=[text.replace(old, new) for text in query.layouts])
    with pytest.raises(MalformedError, match="its steps"):
        Enforcement(in_the_clear.members["west"].site, CLEAR, 0).admit(changed)
