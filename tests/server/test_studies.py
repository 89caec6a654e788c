"""Whole studies between real processes, under TLS and secure sums."""

import json

import numpy as np
import pytest
from helpers import clinic
from rehearsing import edit, failure, finish, gap, wait_for, write_arrays

import dissd
from benchmarks.hospitals import Hospitals
from dissd.client.governance.policy import Policy
from dissd.data.synthetic import paper_study
from dissd.protocol.disclosure import PERMISSIONS


@pytest.mark.parametrize(
    "name", ["heart_logistic", "heart_linear", "cnsim_logistic", "cnsim_linear"]
)
def test_real_hospitals_give_the_local_answer(name, rehearse, shared_data):
    model = json.loads((shared_data / "references.json").read_text())["models"][name]
    files = [shared_data / file for file in model["files"]]
    record = rehearse(*files, "--formula", model["formula"], "--loss", model["loss"]).run()
    local = dissd.fit(files, formula=model["formula"], loss=model["loss"]).to_dict()
    assert gap(record, local) < 1e-8
    assert record["settings"]["secure_sums"]
    assert record["n"] == model["pooled"]["n"]
    assert {site["rows"] for site in record["sites"]} == {None}


@pytest.mark.parametrize(
    ("options", "source"),
    [
        ({"loss": "huber"}, "coordinator"),
        ({"loss": "huber", "method": "paper"}, "coordinator"),
        ({"loss": "linear", "sharded": True}, "sites"),
        ({"loss": "logistic"}, "none"),
    ],
    ids=["default", "paper", "sharded", "no-pool"],
)
def test_a_sparse_study_of_500_terms(options, source, rehearse, tmp_path):
    study = paper_study(options["loss"], sites=4, rows=400, pool=1000, signals=4)
    files = write_arrays(tmp_path, study)
    pool = tmp_path / "pool.csv" if source == "coordinator" else None
    flags = [f"--{key}" if value is True else f"--{key}={value}" for key, value in options.items()]
    flags += ["--unlabelled", pool] if pool else []
    rehearsal = rehearse(*files, "--outcome", "y", *flags)
    record = rehearsal.run()

    has_default_policy = "allow = []" in rehearsal.site("site0").read_text()
    assert has_default_policy == (options.keys() == {"loss"})
    assert record["settings"]["pool"]["source"] == source
    assert any("no pool" in text for text in record["warnings"]) == (source == "none")
    slopes = dissd.Result(record).table[1:]
    assert slopes.selected[:3].all()
    assert np.linalg.norm(slopes.coefficient - study.truth) < 0.45
    policy = Policy(secure_sums=False, allow=() if has_default_policy else tuple(PERMISSIONS))
    plain = Hospitals(files, policy, pool=pool, outcome="y", secure_sums=False, **options)
    assert gap(record, plain.run().to_dict()) < 1e-8


def test_sites_may_come_after_the_coordinator(clinics, local_answer):
    study = clinics()
    coordinator = study.serve("--out", study.folder / "result")
    wait_for(coordinator, "with TLS")
    record = finish(coordinator, study.join_all())
    assert gap(record, local_answer) < 1e-8
    assert "site 'south' is connected" in coordinator.stderr
    assert coordinator.stderr.count("round ") == record["rounds"]
    assert dissd.load(study.folder / "result" / "result.json").n == 600


def test_two_sites_rehearse_without_secure_sums_and_are_told(rehearse, tmp_path):
    frame = clinic().query("site != 'west'")
    frame.to_csv(tmp_path / "two.csv", index=False)
    study = rehearse(tmp_path / "two.csv", "--site-column", "site", "--outcome", "y")
    assert "no secure sums" in study.scaffold.stderr
    assert gap(study.run(), dissd.fit(frame, site_column="site", outcome="y").to_dict()) < 1e-8


def test_loopback_may_do_without_tls(clinics, local_answer):
    study = clinics()
    edit(study.study, tls=None)
    for name in study.names:
        edit(study.site(name), authority=None)
    assert gap(study.run(), local_answer) < 1e-8


def test_a_refusal_ends_the_study_for_everybody(clinics):
    study = clinics()
    edit(study.site("west"), policy__least_rows=500, policy__under_secure_sums=None)
    sites, coordinator = study.join_all(), study.serve()
    for command in (coordinator, sites[-1]):
        assert "site 'west'" in (line := failure(command, 2))
        assert "policy.least_rows" in line
    assert "least_rows" not in failure(sites[0], 2)
    assert [entry["outcome"] for entry in study.audit("west")][-2:] == ["refused", "ended"]


def test_a_site_that_stays_serves_one_study_after_another(clinics):
    study = clinics()
    sites = [study.stay(name) for name in study.names]
    first = finish(study.serve(), [])
    edit(study.study, model__formula="y ~ age")
    second = finish(study.serve(), [])
    assert (len(first["terms"]), len(second["terms"])) == (5, 2)
    edit(study.site("west"), policy__least_rows=500, policy__under_secure_sums=None)
    assert "policy.least_rows" in failure(study.serve(), 2)
    assert [site.status for site in sites] == [None] * 3
