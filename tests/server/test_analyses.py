"""Several analyses in one study, their approval, their results at the sites, and `dissd check`."""

import json
import tomllib
from functools import partial

import numpy as np
import pandas as pd
import pytest
from helpers import clinic
from rehearsing import die_at_round, edit, failure, finish, gap, succeed

import dissd
from benchmarks.hospitals import Hospitals
from dissd.client.governance.policy import Policy
from dissd.client.site_file import load_site_file
from dissd.protocol.options import Options
from dissd.server.session import Session
from dissd.strategy.analyses.check import check_query, check_tables
from dissd.strategy.analyses.compare_rows import compare_rows
from dissd.support.errors import RefusalError

ANALYSES = {
    "crude": {"formula": "y ~ dose"},
    "adjusted": {"formula": "y ~ center(age) + dose + ward", "site_intercepts": True},
}


def die_in_the_second_analysis():
    checkpoint = Session.checkpoint

    def open_and_arm(self, name=""):
        if name == "adjusted":
            die_at_round(4, "after")
        return checkpoint(self, name)

    Session.checkpoint = open_and_arm


def results_at(study, name):
    paths = study.site(name).parent.glob("state/results/*/result.json")
    records = [dissd.load(path).to_dict() for path in paths]
    return {record["settings"].get("analysis"): record for record in records}


def test_each_analysis_has_its_own_result_here_and_at_each_site(clinics, tmp_path):
    study, out = clinics(), tmp_path / "out"
    edit(study.study, model__formula=None, analyses=ANALYSES)
    edit(study.site("north"), policy__allow=["counts", "estimates"])
    sites = study.join_all()
    dying = study.serve("--out", out, prepare=die_in_the_second_analysis)
    assert dying.wait() == -9
    assert "analysis 'adjusted'" in dying.stderr
    records = finish(study.serve("--out", out), sites)["analyses"]
    for name, model in ANALYSES.items():
        local = dissd.fit(clinic("logistic"), site_column="site", loss="logistic", **model).table
        for record in (dissd.load(out / name).to_dict(), results_at(study, "west")[name]):
            table = dissd.Result(record).table.dropna(subset="estimate")
            assert "dose" in table.index
            assert table.estimate.to_numpy() == pytest.approx(local.estimate[table.index], rel=1e-8)
    assert study.audit("west")[-1]["budget_spent"] == 1 + sum(
        r["rounds"] - 1 for r in records.values()
    )
    for name in ("north", "west"):  # What north told the coordinator, no other site hears.
        record = results_at(study, name)["adjusted"]
        assert (record["sites"][0]["rows"] is None) == (name == "west")
        assert np.isnan(dissd.Result(record).table.estimate["site[north]"]) == (name == "west")


def test_a_refused_analysis_does_not_cost_the_others(clinics, tmp_path):
    study = clinics()
    edit(study.study, analyses={"first": {"se": "cluster"}, "adjusted": {}})
    sites = study.join_all()
    assert study.serve(prepare=die_in_the_second_analysis).wait() == -9
    assert "analysis 'first': site 'north'" in failure(study.serve("--out", tmp_path / "out"), 2)
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["adjusted"]
    assert [site.wait() for site in sites] == [2] * 3


def with_gaps(count):
    frame = clinic("logistic")
    frame.loc[frame.index[:count], "age"] = np.nan
    return frame


def test_analyses_that_differ_by_one_patient_are_refused_before_any_sum(clinics, tmp_path):
    study = clinics()
    with_gaps(1).to_csv(tmp_path / "all.csv", index=False)
    edit(study.study, analyses=ANALYSES)
    sites, line = study.join_all(), failure(study.serve(), 2)
    assert all(words in line for words in ("'crude' and 'adjusted'", "least_difference", "'age'"))
    assert [site.wait() for site in sites] == [2] * 3
    assert "'ward'" not in line
    asked = [entry["action"] for entry in study.audit("west") if "round" in entry]
    assert asked == ["query.overlap", "query.check"]


@pytest.mark.parametrize("secure", [True, False])
@pytest.mark.parametrize("gaps", [0, 4, 5])
def test_how_few_patients_are_too_few(gaps, secure):
    frame, model = with_gaps(gaps), {"formula": "y ~ age + dose + ward", "loss": "logistic"}
    frame.loc[frame.index[:gaps], "site"] = "west"
    hospitals = Hospitals(
        frame, Policy(secure_sums=secure), site_column="site", secure_sums=secure, **model
    )
    analysis = partial(
        compare_rows, {k: Options(loss="logistic", **v) for k, v in ANALYSES.items()}
    )
    if gaps != 4:
        assert hospitals.run(analysis).rounds == 2
        return
    with pytest.raises(RefusalError, match="least_difference"):
        hospitals.run(analysis)


def test_an_approval_holds_for_what_the_dry_run_showed(clinics, tmp_path):
    study = clinics()
    site, book, table = study.site("west"), study.folder / "codebook.toml", tmp_path / "all.csv"
    edit(site, policy__approval=True, policy__allow=["estimates"])
    for name in study.names:
        edit(study.site(name), policy__allow=["estimates"])
        study.stay(name)
    assert "policy.approval" in failure(study.serve(), 2)
    shown = succeed(study.start("approve", site, "--study", study.study))
    digest = load_site_file(site).table().digest()
    assert all(words in shown for words in (digest, "'age', 'dose' and 'ward'", "masked among 3"))
    finish(study.serve(), [])

    logged = succeed(study.start("audit", site))
    for words in (f"table {digest}", "y ~ age + dose + ward", "loss logistic", "granted"):
        assert words in logged
    changes = [
        partial(edit, study.study, model__formula="y ~ age + dose"),
        partial(edit, study.study, model__loss="poisson"),
        partial(edit, study.study, model__se="cluster"),
        partial(edit, study.study, model__by_site=True),
        partial(edit, book, columns__age__max=70, columns__age__outside="missing"),
        lambda: clinic("logistic").sort_values("age").to_csv(table, index=False),
    ]
    for change in changes:
        before = {path: path.read_bytes() for path in (study.study, book)}
        change()
        study.serve().wait()
        last = [line for line in study.audit("west") if line["action"] != "query.unlike"][-2]
        assert "policy.approval" in last.get("reason", ""), change
        for path, data in before.items():
            path.write_bytes(data)
    succeed(study.start("approve", site, "--study", study.study))
    succeed(study.start("approve", site, "--withdraw"))
    assert "policy.approval" in failure(study.serve(), 2)


def faulty():
    frame = with_gaps(7).astype({"dose": object})
    west = frame.index[frame.site == "west"]
    frame.loc[west[-2:], "dose"], frame.loc[west[-3], "ward"] = "Zq7marker", "Zq7marker"
    return frame


def test_check_across_hospitals_agrees_with_the_files(clinics, tmp_path):
    study, book = clinics(), tmp_path / "study0" / "codebook.toml"
    faulty().to_csv(tmp_path / "all.csv", index=False)
    edit(study.site("west"), policy__allow=["counts"])
    sites, check = study.join_all(), study.start("check", study.study, "--json")
    assert "2 problems" in failure(check, 2)
    assert [site.wait() for site in sites] == [0] * 3
    found = json.loads(check.stdout)
    assert (found["rows"], found["complete"]) == (600, 590)
    columns = found["columns"]
    assert (
        columns["age"]["missing"],
        columns["dose"]["unmatched"],
        columns["ward"]["unmatched"],
    ) == (7, 2, 1)
    assert all("site 'west'" in problem for problem in found["problems"])
    assert "Zq7marker" not in check.stdout + check.stderr

    local = study.start(
        "check", tmp_path / "all.csv", "--site-column", "site", "--codebook", book, "--json"
    )
    assert local.wait() == 2
    assert (local := json.loads(local.stdout))["complete"] == 590
    assert [site["complete"] for site in found["sites"]] == [
        None,
        None,
        local["sites"]["west"]["complete"],
    ]


def test_check_drafts_a_codebook_from_the_sites_that_tell_their_names(clinics, tmp_path):
    study, draft = clinics(), tmp_path / "draft.toml"
    edit(study.study, codebook=None, model=None)
    edit(study.site("north"), policy__allow=["names"])
    study.join_all()
    said = succeed(study.start("check", study.study, "--draft", draft))
    assert "no names of columns come from sites 'south' and 'west'" in said
    columns = tomllib.loads(draft.read_text())["columns"]
    assert columns["ward"]["levels"] == sorted(pd.unique(clinic().ward))
    assert columns["age"] == {"type": "number"}


def test_check_warns_of_a_level_that_one_site_has_and_sends_only_masked_counts():
    frame = clinic()
    frame.loc[frame.index[frame.site == "west"][:5], "ward"] = "only"
    hospitals = Hospitals(frame, site_column="site", formula="y ~ age + ward")
    query = check_query([], hospitals.settings["codebook"])
    (remark,) = hospitals.run(partial(check_tables, query)).to_dict()["remarks"]
    assert "only one site has level 'only'" in remark
    ((_, reply),) = hospitals.replies("west", "query.check")
    assert reply.masked
    assert [reply.sums, reply.own, reply.info] == [{}] * 3


def test_a_lone_analysis_reaches_the_sites(clinics, local_answer):
    study = clinics()
    study.run()
    assert all(gap(results_at(study, name)[None], local_answer) < 1e-8 for name in study.names)
    assert list(study.site("west").parent.glob("state/results/*/report.html"))
