"""Limits that a site leaves to the study's total."""

import dataclasses
import json

import numpy as np
import pandas as pd
import pytest
from helpers import LOSSES, clinic
from rehearsing import edit, failure, gap

import dissd
from benchmarks.hospitals import Hospitals
from benchmarks.stroke import MODEL as STROKE
from benchmarks.stroke import gap_from_pooled
from dissd.client.governance.policy import Policy
from dissd.client.governance.spread import effective_rows, spread_sums
from dissd.client.site_file import load_site_file
from dissd.launch.written_files import new_policy
from dissd.protocol.spread import fewest_rows
from dissd.support.errors import RefusalError

MODEL = {"site_column": "site", "formula": "y ~ age + dose + ward"}


def with_small_sites(loss="linear"):
    frame = clinic(loss)
    frame.loc[frame.index[:3], "site"], frame.loc[frame.index[3:12], "site"] = "three", "nine"
    return frame


def stricter(**changes):
    policy = new_policy()
    return dataclasses.replace(
        policy, secure_limits=dataclasses.replace(policy.secure_limits, **changes)
    )


@pytest.mark.parametrize("loss", LOSSES)
def test_sites_of_three_and_nine_patients_take_part(loss):
    frame = with_small_sites(loss)
    found = Hospitals(frame, new_policy(), loss=loss, **MODEL).run()
    assert gap(found.to_dict(), dissd.fit(frame, loss=loss, **MODEL).to_dict()) < 1e-8
    with pytest.raises(RefusalError, match=r"site 'nine'.*policy.least_rows.*study_wide"):
        Hospitals(frame, Policy(), loss=loss, **MODEL).run()


@pytest.mark.parametrize(
    "limit", [{"least_rows": 700}, {"working_share": 0.001}, {"least_spread": 590.0}], ids=str
)
def test_one_sites_limit_binds_the_whole_study(limit):
    with pytest.raises(RefusalError, match=f"whole study.*policy.{next(iter(limit))}"):
        Hospitals(clinic(), {"west": stricter(**limit)}, **MODEL).run()


def test_a_limit_that_the_study_meets_but_no_site_does():
    policy = stricter(least_rows=500, working_share=0.01, least_spread=150.0)
    assert Hospitals(clinic(), policy, **MODEL).run().valid


def test_the_total_spread_is_that_of_the_pooled_weights():
    rng = np.random.default_rng(0)
    earlier = rng.normal(size=30)
    later = earlier + np.r_[1.0, 0.2, np.zeros(27), 0.1]
    parts = (slice(0, 3), slice(3, 30))
    total = sum(spread_sums({"slope": later[at]}, [{"slope": earlier[at]}]) for at in parts)
    assert fewest_rows(total) == pytest.approx(effective_rows(later - earlier))
    same = spread_sums({"slope": later}, [{"slope": later}])
    assert fewest_rows(same) == pytest.approx(effective_rows(later))


def test_what_no_total_hides_still_needs_the_sites_own_rows():
    policy = new_policy(allow=("estimates",))
    hospitals = Hospitals(with_small_sites(), policy, site_intercepts=True, by_site=True, **MODEL)
    hospitals.run()
    for name, is_told in (("three", False), ("nine", False), ("west", True)):
        assert bool(hospitals.replies(name, "query.intervals")[0][1].own) == is_told
    assert isinstance(hospitals.replies("nine", "query.own_fit")[0][1], RefusalError)
    with pytest.raises(RefusalError, match="least_rows"):
        Hospitals(
            with_small_sites(), new_policy(secure_sums=False), secure_sums=False, **MODEL
        ).run()


@pytest.mark.parametrize(
    "option", ["--weights=w", "--cluster=id", "--random-intercepts", "--firth"]
)
def test_each_option_runs_under_a_new_policy_with_approval(option, rehearse, tmp_path):
    frame = with_small_sites("logistic")
    frame = frame.assign(
        w=1 + frame.index % 3, id=frame.index // 2, code=1 * (frame.index % 50 == 0)
    )
    frame.to_csv(path := tmp_path / "all.csv", index=False)
    flags = ("--site-column=site", "--formula=y ~ age + ward + code", "--loss=logistic", option)
    study = rehearse(path, *flags)
    edit(study.site("three"), policy__approval=True)
    assert study.start("approve", study.site("three"), "--study", study.study).wait() == 0
    record, local = study.run(), study.start("fit", path, *flags, "--json")
    assert local.wait() == 0
    ours, theirs = (dissd.Result(r).table.estimate[:5] for r in (record, json.loads(local.stdout)))
    assert ours.to_numpy() == pytest.approx(theirs.to_numpy(), rel=1e-7)
    assert len(list(study.folder.glob("sites/*/state/results/*/report.html"))) == 5


def test_new_files_choose_them_visibly_and_each_remedy_works(rehearse, tmp_path):
    with_small_sites().to_csv(tmp_path / "all.csv", index=False)
    study = rehearse(tmp_path / "all.csv", "--site-column", "site", "--formula", MODEL["formula"])
    site, chosen = study.site("three"), []
    assert "trusts it to" in site.read_text()
    edit(site, policy__under_secure_sums=None)
    assert load_site_file(site).policy == Policy()
    for key in ("least_rows", "working_share"):
        line = failure(study.start("join", site, "--dry-run", study.study), 2)
        assert f'add "{key}" to policy.under_secure_sums.study_wide' in line
        edit(site, policy__under_secure_sums__study_wide=(chosen := [*chosen, key]))
    assert study.run()["n"] == 600


def test_scaffold_finds_refusals_at_once(clinics, tmp_path):
    study, frame = clinics(), clinic()
    model = ("--site-column", "site", "--formula", MODEL["formula"])
    rare = frame.assign(ward=np.where(frame.index == frame.index[0], "z", frame.ward))
    for name, table, words in (
        ("two", with_small_sites().query("site in ('three', 'west')"), "site 'three'"),
        ("rare", rare, "policy.least_cell"),
    ):
        table.to_csv(tmp_path / f"{name}.csv", index=False)
        scaffold = study.start("scaffold", tmp_path / name, tmp_path / f"{name}.csv", *model)
        assert "would be refused" in failure(scaffold, 2)
        assert words in scaffold.stderr


def test_the_stroke_trials_36_countries_give_the_pooled_fit(shared_data):
    frame = pd.read_csv(shared_data / "ist.csv")
    result = Hospitals(frame, new_policy(), site_column="COUNTRY", **STROKE).run()
    assert len(result.to_dict()["sites"]) == 36
    assert gap_from_pooled(result, frame) < 1e-6
