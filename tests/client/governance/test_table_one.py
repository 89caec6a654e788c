"""A Table 1 from a study file: its rehearsal, its approval, and its rows beside a model's."""

import tomllib
from functools import partial

import numpy as np
import pytest
from auditing import figures
from helpers import clinic
from rehearsing import die_at_round, edit, failure, finish, succeed

import dissd
from dissd.launch.enrolment import Enrolment
from dissd.launch.flower.bundle import Bundle
from dissd.launch.invitation import Changes, invite
from dissd.launch.runtimes import local
from dissd.launch.table_one import plan_description
from dissd.server import serve
from dissd.server.study_file import load_study_file
from dissd.strategy.table_one.choices import Choices
from dissd.support.errors import InputError
from dissd.transport.identity.keys import create_key

MODEL = ("--site-column", "site", "--formula", "y ~ age + dose + ward", "--loss", "logistic")


def assert_same(record, frame, **choices):
    usual = figures(dissd.describe(frame, site_column="site", **choices))
    found = figures(dissd.TableOne(record))
    np.testing.assert_allclose(found, usual, rtol=1e-12)


def test_an_approved_study_with_a_table_and_a_model_resumes_and_reaches_the_sites(
    clinics, tmp_path
):
    study, out = clinics("--by", "y"), tmp_path / "out"
    edit(study.site("north"), policy__approval=True)
    shown = succeed(study.start("approve", study.site("north"), "--study", study.study))
    assert "describes columns 'age', 'dose' and 'ward' over all rows, in groups by 'y'" in shown
    shown = succeed(study.start("join", study.site("north"), "--dry-run", study.study))
    assert all(f"query.{name}: " in shown for name in ("census", "ranks", "cohort_overlap"))
    digest = load_study_file(study.study).digest
    edit(study.folder / "codebook.toml", columns__age__label="Age", columns__age__unit="years")
    assert load_study_file(study.study).digest == digest

    sites = study.join_all()
    assert study.serve(prepare=partial(die_at_round, 7, "after")).wait() == -9
    records = finish(study.serve("--out", out), sites)["analyses"]
    assert_same(records["table1"], clinic("logistic"), by="y")
    assert records["main"]["captions"] == {"age": {"label": "Age", "unit": "years"}}
    assert dissd.TableOne.load(out / "table1").to_dict() == records["table1"]
    (page,) = study.site("west").parent.glob("state/results/*/table1.html")
    assert "Age (years)" in page.read_text()

    # Another grouping is another study.
    edit(study.study, analyses__table1__by="ward")
    study.join_all()
    assert "has not approved" in failure(study.start("describe", study.study), 2)


def test_a_table_whose_rows_nearly_match_the_models_is_refused(rehearse, tmp_path):
    frame = clinic("logistic")
    frame.loc[:1, "dose"] = np.nan
    frame.to_csv(tmp_path / "all.csv", index=False)
    study = rehearse(tmp_path / "all.csv", *MODEL)
    sites = study.join_all()
    refusal = failure(study.start("describe", study.study, "--by", "y"), 2)
    assert "the rows of the table and of analysis 'model' differ by fewer than 5" in refusal
    assert [site.wait() for site in sites] == [2] * 3
    assert "query.moments" not in {line["action"] for line in study.audit("west")}
    sites = study.join_all()
    done = study.start("describe", study.study, "--by", "y", "--complete", "--json")
    assert_same(finish(done, sites), frame, by="y", complete=True)
    again = study.start("scaffold", tmp_path / "again", tmp_path / "all.csv", *MODEL, "--describe")
    assert again.wait() == 2
    assert "policy.least_difference" in again.stderr


def test_a_rehearsal_of_a_table_alone_grants_what_its_groups_need(rehearse, tmp_path):
    frame = clinic().assign(year=lambda f: 2019 + (f.site == "west"))
    frame.to_csv(tmp_path / "all.csv", index=False)
    study = rehearse(tmp_path / "all.csv", "--site-column", "site", "--by", "year")
    assert tomllib.loads(study.site("west").read_text())["policy"]["allow"] == ["estimates"]
    assert_same(study.run()["analyses"]["table1"], frame, by="year")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[model]\nkind = 'describe'\nloss = 'linear'", "'model.loss': there is no such key"),
        ("[model]\noutcome = 'y'\nby = 'ward'", "'model.by': there is no such key"),
        ("[analyses.t]\nkind = 'describe'\nleast_cell = 0", "'analyses.t.least_cell': it must"),
        ("[analyses.t]\nkind = 'table'", "must be one of fit, describe"),
    ],
)
def test_a_mistake_in_the_file_names_its_key(tmp_path, text, words):
    (tmp_path / "study.toml").write_text("format = 1\n" + text)
    with pytest.raises(InputError, match=words):
        load_study_file(tmp_path / "study.toml")


def test_a_private_study_gets_no_exact_table(tmp_path):
    (tmp_path / "study.toml").write_text("format = 1\n[model]\noutcome = 'y'\nprivate = 1.0")
    file = load_study_file(tmp_path / "study.toml")
    with pytest.raises(InputError, match="would void the private ones' guarantee"):
        serve.describe(file, {}, None, False)


def test_an_invitation_takes_a_table_beside_its_model(tmp_path):
    (tmp_path / "book.toml").write_text("format = 1\n[columns.age]\nlabel = 'Age'")
    keys = [Enrolment(name, create_key(tmp_path / f"{name}.key")) for name in "abc"]
    usual = {"port": None, "analysis": None, "renew": False, "host": "localhost"}
    first = {"enrolments": keys, "codebook": tmp_path / "book.toml", "model": {"outcome": "y"}}
    invite(tmp_path, Changes(**usual, **first))
    later = {"enrolments": [], "codebook": None, "model": {}, "table": Choices(by="y")}
    invite(tmp_path, Changes(**usual, **later))
    assert tomllib.loads((tmp_path / "invitation.toml").read_text())["study"]["analyses"] == {
        "table1": {"kind": "describe", "by": "y"},
        "main": {"loss": "linear", "outcome": "y"},
    }


def test_the_grpc_runtime_gives_the_same_table():
    options = {"site_column": "site", "by": "ward", "secure_sums": True}
    assert_same(dissd.describe(clinic(), runtime="grpc", **options).to_dict(), clinic(), by="ward")


def test_the_simulations_bundle_carries_the_kind_and_its_choices(tmp_path):
    study, tables = plan_description(clinic(), "site", "simulation", {"by": "ward"})
    bundle = Bundle(tmp_path)
    bundle.fill(study, [])
    bundle.carry_out(lambda carried, progress: local.run(carried, tables, progress))
    assert_same(bundle.outcome(), clinic(), by="ward")
