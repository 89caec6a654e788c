"""What a site's policy refuses, and what the Strategy does within its limits."""

import dataclasses

import numpy as np
import pytest
from helpers import clinic
from rehearsing import gap

import dissd
from benchmarks.hospitals import Hospitals
from dissd.client.governance.catalogue import CATALOGUE, answer
from dissd.client.governance.policy import Limits, Policy
from dissd.data.synthetic import paper_study
from dissd.protocol.disclosure import PERMISSIONS
from dissd.protocol.limits import StudyLimits
from dissd.protocol.options import Options
from dissd.protocol.queries import QUERIES
from dissd.strategy.analyses.planned_requests import permissions_of, planned_requests
from dissd.support.errors import RefusalError

MODEL = {"site_column": "site", "formula": "y ~ age + dose + ward"}
OPEN = Policy(secure_sums=False)
EVERYTHING = Policy(allow=tuple(PERMISSIONS))


def with_limits(policy=Policy(), **changes):  # noqa: B008
    plain, secure = (
        dataclasses.replace(old, **changes) for old in (Limits(), policy.secure_limits)
    )
    return dataclasses.replace(policy, limits=plain, secure_limits=secure)


def test_the_catalogue_lists_every_reply():
    assert QUERIES.keys() == CATALOGUE.keys()


@pytest.mark.parametrize(
    ("policy", "key"),
    [
        (Policy(columns=("age", "ward")), "'dose' under policy.columns"),
        (Policy(outcomes=("died",)), "'y' under policy.outcomes"),
        (Policy(least_sites=4), "policy.least_sites"),
        (Policy(most_levels=2), "'ward'.*policy.most_levels"),
        (Policy(most_exchanges=2), "policy.most_exchanges"),
        (Policy(budget=3), "policy.budget"),
        (with_limits(least_rows=200), "policy.least_rows"),
        (with_limits(least_cell=60), "'ward'.*policy.least_cell"),
        (with_limits(least_spread=150), "policy.least_spread"),
    ],
)
def test_one_sites_limit_stops_the_study_by_name(policy, key):
    with pytest.raises(RefusalError, match=f"site 'west'.*{key}"):
        Hospitals(clinic(), {"west": policy}, **MODEL).run()


def test_secure_sums_are_required_by_default():
    with pytest.raises(RefusalError, match="requires secure sums"):
        Hospitals(clinic(), secure_sums=False, **MODEL).run()


def test_the_budget_runs_across_studies():
    hospitals = Hospitals(clinic(), **MODEL)
    spent = hospitals.run().rounds - 1
    assert hospitals.members["west"].ledger.spent == spent
    hospitals.members["west"].policy = Policy(budget=2 * spent - 2)  # The last request is optional.
    with pytest.raises(RefusalError, match="budget"):
        hospitals.run()


@pytest.mark.parametrize(
    ("options", "permission"),
    [
        ({"method": "paper", "master": "north"}, "local_start"),
        ({"method": "paper", "start": "random", "loss": "huber"}, "non_smooth"),
        ({"method": "paper", "start": "random", "loss": "median"}, "non_smooth"),
        ({"loss": "huber", "se": "hc0"}, "non_smooth"),
        ({"se": "cluster"}, "estimates"),
    ],
)
def test_what_needs_a_permission(options, permission):
    planned = planned_requests(Options(**options), has_pool=True)
    assert list(permissions_of(planned, masked=True)) == [permission]
    with pytest.raises(RefusalError, match=f'"{permission}" to policy.allow'):
        Hospitals(clinic(), **MODEL, **options).run()
    assert Hospitals(clinic(), Policy(allow=(permission,)), **MODEL, **options).run().valid


def test_names_need_a_permission_or_a_codebook():
    with pytest.raises(RefusalError, match="codebook"):
        Hospitals(clinic(), **MODEL).run(codebook=None)
    result = Hospitals(clinic(), Policy(allow=("names",)), **MODEL).run(codebook=None)
    assert gap(result.to_dict(), dissd.fit(clinic(), **MODEL).to_dict()) < 1e-8


def test_a_rare_level_name_does_not_leave():
    frame = clinic()
    frame.loc[frame.index[frame.site == "west"][0], "ward"] = "secret"
    with pytest.raises(RefusalError, match=r"site 'west'.*'ward'") as refusal:
        Hospitals(frame, Policy(allow=("names",)), **MODEL).run(codebook=None)
    assert "secret" not in str(refusal.value)


def test_only_the_sites_that_allow_it_tell_their_counts_and_intercepts():
    options = {**MODEL, "site_intercepts": True, "by_site": True}
    result = Hospitals(clinic(), {"north": EVERYTHING}, **options).run()
    record, local = result.to_dict(), dissd.fit(clinic(), **options)
    assert [site["rows"] is None for site in record["sites"]] == [False, True, True]
    assert result.table.estimate[:5].to_numpy() == pytest.approx(local.table.estimate[:5], rel=1e-8)
    assert result.table.estimate[5:].isna().all()
    assert {row["site"] for row in record["by_site"] if row["se"]} == {"north"}
    assert not record["leave_one_out"]


def test_the_willing_sites_share_the_precision_matrix():
    study = paper_study("linear", sites=4, rows=200, pool=0, p=60, signals=3)
    willing = dict.fromkeys(["site1", "site3"], Policy(allow=("precision",)))
    result = Hospitals(study.sites, willing).run()
    assert result.settings["pool"]["sites"] == ["site1", "site3"]


def rare_study(carriers, usual=0, rare=1):
    study = paper_study("linear", sites=3, rows=200, pool=0, p=60, signals=3)
    for (x, _), count in zip(study.sites, carriers, strict=True):
        x[:, 30] = np.where(np.arange(200) < count, rare, usual)
    return study.sites


def test_a_rare_column_shuts_a_site_out_only_without_secure_sums():
    assert Hospitals(rare_study([1, 9, 0])).run().table.se["x30"] > 0
    assert Hospitals(rare_study([1, 200, 0])).run().table.se["x30"] > 0
    with pytest.raises(RefusalError, match=r"site 'site0'.*'x30'.*least_cell"):
        Hospitals(rare_study([1, 9, 0]), OPEN, secure_sums=False).run()


@pytest.mark.parametrize("values", [(0, 1), (0, 5.5), (1, -1)])
def test_a_column_that_is_rare_in_the_whole_study_is_withheld(values):
    hospitals = Hospitals(rare_study([1, 1, 0], *values))
    result = hospitals.run()
    assert np.isnan(result.table.estimate["x30"])
    assert any("'x30'" in text and "fewer than 3 rows" in text for text in result.warnings)
    for request, _ in hospitals.replies("site0", "train.step"):
        gradient = answer(hospitals.members["site0"].site, request).sums["gradient"]
        assert abs(gradient[31]) < 2.0**-144
    with pytest.raises(RefusalError, match=r"'x30'.*whole study"):
        Hospitals(rare_study([1, 1, 0]), keep=["x30"]).run()


@pytest.mark.parametrize(
    ("working_set", "cell"), [(0, 0), (33, 3), (64, 64), (1000, 5), (2**31, 1)]
)
def test_the_strictest_limits_come_from_a_total(working_set, cell):
    one = StudyLimits(working_set=working_set, cell=cell, sites=3, spread=1.25, size=4)
    other = StudyLimits(sites=7, rows=10, working_share=0.33, size=9)
    found = StudyLimits.strictest(one.marks() + other.marks())
    assert 0.95 * min(working_set, 50_000) <= min(found.working_set, 50_000) <= working_set
    assert (found.cell, found.sites, found.rows, found.size) == (cell, 7, 10, 13)
    assert (found.spread, found.working_share) == (1.25, 0.33)


def test_the_working_set_stays_within_the_limit_and_says_when_that_binds():
    study = paper_study("linear", sites=4, rows=200, pool=0, p=100, signals=10)
    hospitals = Hospitals(study.sites, {"site2": with_limits(working_share=0.03)})
    result = hospitals.run()
    asked = hospitals.replies("site2", "train.step")
    assert len({term for request, _ in asked for term in request.arrays["terms"]}) == 6
    assert any("working set" in text for text in result.warnings)
    with pytest.raises(RefusalError, match=r"site 'site0'.*policy.working_share.*study_wide"):
        Hospitals(study.sites, select="all").run()


@pytest.mark.parametrize("loss", ["linear", "huber", "median", "logistic", "poisson"])
def test_the_default_policy_costs_hospitals_of_200_rows_little(loss):
    errors = []
    for seed in range(2):
        study = paper_study(loss, sites=6, rows=200, pool=700, seed=seed)
        pool = np.vstack([study.sites[0][0], study.unlabelled])
        limited = Hospitals(study.sites, pool=pool, loss=loss).run()
        free = dissd.fit(study.sites, unlabelled=study.unlabelled, loss=loss)
        errors.append([np.linalg.norm(r.coefficients[1:] - study.truth) for r in (limited, free)])
    assert np.mean(errors, axis=0)[0] <= 1.1 * np.mean(errors, axis=0)[1]


def test_a_rare_reference_level_withholds_its_factor():
    frame = clinic()
    frame.loc[0, "ward"] = "_alone"
    table = Hospitals(frame, select="sparse", **MODEL).run().table
    assert list(table.index[table.se.notna()]) == ["Intercept", "age", "dose"]
    for options in ({"select": "all"}, {"select": "sparse", "keep": ["ward"]}):
        with pytest.raises(RefusalError, match=r"'ward.*whole study"):
            Hospitals(frame, **MODEL, **options).run()


def test_sites_that_add_nothing_do_not_count_towards_secure_sums():
    frame = clinic()
    frame.loc[frame.site == "west", "y"] = np.nan
    with pytest.raises(RefusalError, match=r"site 'west'.*least_rows"):
        Hospitals(frame, **MODEL).run()
    with pytest.raises(RefusalError, match="only 2 sites"):
        Hospitals(frame, {"west": with_limits(least_rows=0)}, **MODEL).run()
