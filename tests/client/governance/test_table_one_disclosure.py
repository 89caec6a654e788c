"""Neither a Table 1 nor its requests give a patient away, and sites' policies bind both."""

import dataclasses
import json

import numpy as np
import pytest
from auditing import feasible_range, figures, published
from helpers import clinic

import dissd
from benchmarks.hospitals import Hospitals
from dissd.client.answers.table_one import ranks
from dissd.client.governance.enforcement import Enforcement
from dissd.client.governance.policy import Limits, Policy
from dissd.client.site import Site
from dissd.data.design.table_one import Cohort
from dissd.data.read.sources import as_table
from dissd.data.tables.codebook import Codebook, Entry
from dissd.protocol.messages import MalformedError
from dissd.protocol.queries import query_of
from dissd.protocol.queries.table_one import Moments, Ranks
from dissd.strategy.analyses.table_one import table_one
from dissd.support.errors import InputError, RefusalError

CLEAR = Policy(secure_sums=False)
WARDS = Entry(type="category", levels=("a", "b", "c", "d"))


def among(frame, policy=Policy(), secure_sums=True, **inputs):  # noqa: B008
    """The record of a Table 1 across hospitals, and the hospitals."""
    hospitals = Hospitals(
        frame, policy, site_column="site", formula="y ~ age", secure_sums=secure_sums
    )
    book = Codebook({c: WARDS if c == "ward" else Entry() for c in frame.columns.drop("site")})
    return hospitals.run(table_one, codebook=book, inputs=inputs).to_dict(), hospitals


def asked(hospitals, action):
    return [query_of(request) for request, _ in hospitals.replies("north", action)]


def column(record, name):
    return next(one for one in record["columns"] if one["name"] == name)


def test_the_default_policy_gives_the_same_table_and_lets_only_masked_sums_leave():
    frame = clinic()
    record, hospitals = among(frame, by="ward")
    local = figures(dissd.describe(frame, site_column="site", by="ward"))
    np.testing.assert_allclose(figures(dissd.TableOne(record)), local, rtol=1e-12)
    actions = {exchange["action"] for exchange in record["exchanges"][1:]}
    sums = {"query.census", "query.tabulate", "query.moments", "query.ranks"}
    assert actions == {*sums, "query.cohort_unlike"}
    for _, reply in hospitals.replies("west", "query.cohort_unlike"):
        assert not any([reply.sums, reply.wide, reply.own, *reply.info.values()])
    for action in sums:
        for _, reply in hospitals.replies("west", action):
            assert reply.masked
            assert not any([reply.sums, reply.wide, reply.own, reply.info])


def test_the_search_only_halves_crowds_and_never_looks_into_the_tails():
    frame = clinic().assign(stay=lambda f: np.exp(2 * f.y), drug=lambda f: f.dose * (f.y > 0.5))
    frame.loc[0, "age"] = 117.0
    record, hospitals = among(frame, by="ward")
    cuts_so_far, halved = {}, 0
    for query in asked(hospitals, "query.ranks"):
        for (name, group), cuts in zip(query.named, query.cuts, strict=True):
            x = frame[name][(frame.ward == WARDS.levels[group]) | (group < 0)]
            earlier = cuts_so_far.setdefault((name, group), [-np.inf, np.inf])
            for cut in cuts:
                assert abs(cut - x.mean()) < 1.8 * x.std()
                low, high = max(c for c in earlier if c < cut), min(c for c in earlier if c > cut)
                assert x.between(low, high, "right").sum() >= len(x) ** 0.5
                halved += 1
            earlier += cuts
    assert halved > 200
    # No patient's value stands in a request or in the table.
    told = {cut for cuts in cuts_so_far.values() for cut in cuts}
    told |= set(figures(dissd.TableOne(record)).to_numpy().ravel())
    assert told.isdisjoint(frame[["age", "dose", "y", "stay"]].to_numpy().ravel())


def test_a_median_that_one_patient_holds_is_not_shown():
    frame = clinic(rows=101)[["site"]].assign(dose=[10.0] * 50 + [13.7] + [20.0] * 50)
    exact, guarded = (dissd.describe(frame, site_column="site", least_cell=k) for k in (1, 3))
    assert figures(exact)["median"].item() == 13.7
    low, high = guarded.to_dict()["columns"][0]["overall"]["bounds"][1]
    assert frame.dose.between(low, high).sum() > 50
    assert "13.7" not in guarded.to_json()


def test_nothing_more_is_asked_about_a_group_of_two():
    frame = clinic()
    frame.loc[:1, "ward"] = "d"
    record, hospitals = among(frame, by="ward")
    assert ([g["name"] for g in record["groups"]], record["n"]) == (["a", "b", "c"], 598)
    assert record["left_out"] is None
    for action in ("query.tabulate", "query.moments", "query.ranks"):
        assert {query.agreed.omitted for query in asked(hospitals, action)} == {("d",)}
    assert column(record, "age")["overall"]["mean"] == pytest.approx(frame.age[2:].mean())


def test_a_mean_of_few_values_is_neither_asked_for_nor_left_to_subtraction():
    frame = clinic()
    frame.loc[frame.index[frame.ward == "a"][1:], "dose"] = np.nan
    record, hospitals = among(frame, by="ward")
    cells = column(record, "dose")["groups"]
    assert cells[0]["mean"] is None
    assert sum(cell["mean"] is None for cell in cells) == 2
    assert column(record, "dose")["smd"] is None
    (query,) = asked(hospitals, "query.moments")
    assert sum(name == "dose" and group >= 0 for name, group in query.named) == 1
    low, high = feasible_range(*published(record, "dose"), (0, 0))
    assert low < 3 <= high


@pytest.mark.parametrize("is_alone", [False, True])
def test_a_column_in_which_one_patient_differs_has_no_mean(is_alone):
    frame = clinic().assign(drug=100.0)
    frame.loc[0, "drug"] = 137.5
    if is_alone:
        frame.loc[0, "site"] = "east"
    table = figures(dissd.describe(frame, site_column="site", by="ward", columns="drug"))
    means = table["mean"].droplevel(["column", "level"])
    assert means[["", frame.ward[0]]].isna().all()
    assert means.dropna().tolist() == [100, 100]


def test_small_codes_are_counted_and_not_averaged():
    frame = clinic().assign(grade=lambda f: 1 + (f.y > 0))
    frame.loc[0, "grade"] = 3
    grade = column(dissd.describe(frame, site_column="site").to_dict(), "grade")
    assert grade["levels"] == ["1", "2", "3"]
    assert grade["overall"]["counts"].count(None) == 2
    assert "mean" not in grade["overall"]


def test_the_digits_of_a_mean_do_not_give_a_hidden_count_away():
    frame = clinic()[["site", "age"]].round()
    frame.loc[:1, "age"] = np.nan

    def possible_gaps(mean, slack):
        return [
            g for g in range(1, 6) if abs(mean * (600 - g) - round(mean * (600 - g))) <= slack * 600
        ]

    assert possible_gaps(frame.age.mean(), 1e-13) == [2]
    cell = dissd.describe(frame, site_column="site").to_dict()["columns"][0]["overall"]
    assert (cell["observed"], cell["missing"]) == (None, None)
    assert possible_gaps(cell["mean"], 0.5 * 10.0 ** -cell["digits"]) == [1, 2, 3, 4, 5]
    assert cell["mean"] == round(frame.age.mean(), 1)


def test_the_strictest_policy_binds_and_a_user_can_only_tighten_it():
    strict = {"west": Policy(limits=Limits(least_cell=11))}
    assert among(clinic(), strict, least_cell=1, columns=["y"])[0]["least_cell"] == 11
    assert among(clinic(), least_cell=20, columns=["y"])[0]["least_cell"] == 20


def rare_at_north():
    frame = clinic()
    frame.loc[frame.index[frame.site == "north"][:2], "ward"] = "d"
    return frame


@pytest.mark.parametrize(
    ("frame", "policy", "inputs", "words"),
    [
        (clinic(), Policy(columns=("age",), outcomes=("y",)), {}, "'dose' and 'ward' under policy"),
        (clinic(), Policy(columns=("age",)), {"columns": "age", "by": "y"}, "'y' under policy"),
        (clinic(), Policy(most_levels=3), {}, "policy.most_levels"),
        (clinic(rows=24), Policy(), {}, "policy.least_rows"),
        (clinic(rows=9), Policy(study_wide=("least_rows",)), {}, "whole study.*least_rows"),
        (clinic(), Policy(approval=True), {}, "policy.approval"),
        (
            clinic().assign(own=lambda f: 1 * (f.site == "west")),
            Policy(),
            {"by": "own"},
            "least_sites",
        ),
        (rare_at_north(), CLEAR, {"secure_sums": False}, "north.*column 'ward'.*least_cell"),
        (
            rare_at_north(),
            CLEAR,
            {"secure_sums": False, "by": "ward"},
            "north.*a group.*least_cell",
        ),
    ],
)
def test_a_policy_refuses(frame, policy, inputs, words):
    with pytest.raises(RefusalError, match=words):
        among(frame, policy, **inputs)


def test_sites_may_allow_groups_that_single_them_out():
    frame = clinic().assign(own=lambda f: 1 * (f.site == "west"))
    record, _ = among(frame, Policy(allow=("estimates",)), by="own", columns="age")
    assert record["groups"][1]["n"] == (frame.site == "west").sum()


def test_without_secure_sums_a_site_pools_its_values_before_it_counts():
    frame = clinic()
    record, hospitals = among(frame, CLEAR, secure_sums=False, columns="age")
    counts = [
        n for _, reply in hospitals.replies("west", "query.ranks") for n in reply.sums["below"]
    ]
    assert np.diff(np.unique(counts)).min() >= 3
    assert "less exact" in record["warnings"][0]
    cell = column(record, "age")["overall"]
    assert cell["bounds"] is None
    assert (frame.age < cell["median"]).mean() == pytest.approx(0.5, abs=0.02)


class TestCraftedRequests:
    values = clinic(rows=100).age
    site, cohort = Site("north", as_table(values.to_frame())), Cohort({"age": Entry()}).text

    def oldest(self, policy, masked_among):
        """What a bisection for the largest value arrives at."""
        rules, low, high = Enforcement(self.site, policy, masked_among), 0.0, 200.0
        for _ in range(45):
            query = Ranks(cohort=self.cohort, cells=[[0, -1]], cuts=[[cut := (low + high) / 2]])
            rules.admit(query)
            below = rules.release(query, ranks(self.site, query)).sums["below"][0]
            low, high = (low, cut) if below == 100 else (cut, high)
        return high

    def test_a_site_that_applies_least_cell_itself_yields_only_a_mean_of_three(self):
        own = dataclasses.replace(Policy(), secure_limits=Limits(least_cell=3))
        for policy, masked_among in ((CLEAR, 0), (own, 3)):
            assert self.oldest(policy, masked_among) == pytest.approx(
                self.values.nlargest(3).mean()
            )
        lax = Policy(secure_sums=False, limits=Limits(least_cell=1))
        assert self.oldest(lax, 0) == pytest.approx(self.values.max())

    @pytest.mark.parametrize("cuts", [[[1.0] * 7], [[1.0] * 4] * 2])
    def test_a_histogram_is_refused(self, cuts):
        query = Ranks(cohort=self.cohort, cells=[[0, -1]] * len(cuts), cuts=cuts)
        with pytest.raises(RefusalError, match="6 cuts"):
            Enforcement(self.site, Policy(), 3).admit(query)

    @pytest.mark.parametrize("cell", [[1, 0], [0, 1], [0, -2], [-1, 0], [0]])
    def test_a_cell_outside_the_table_is_malformed(self, cell):
        with pytest.raises(MalformedError):
            _ = Moments(cohort=self.cohort, cells=[cell]).named

    @pytest.mark.parametrize(
        "change",
        [{"by": "ward"}, {"columns": {}}, {"complete": 1}, {"omitted": [""]}, {"rows": [3]}],
    )
    def test_a_damaged_cohort_is_refused(self, change):
        with pytest.raises((InputError, RefusalError)):
            Cohort.from_text(json.dumps(json.loads(self.cohort) | change))
