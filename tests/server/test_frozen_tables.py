"""A study's results rest on one table at each site, whatever is restarted in between."""

import os
import shutil
import signal
from functools import partial

import pandas as pd
from helpers import FIXTURES
from rehearsing import finish

import dissd
from dissd.client.site_file import load_site_file
from dissd.server.frozen_tables import FrozenTables
from dissd.server.session import Session
from dissd.server.study_file import load_study_file


def die_before(analysis):
    study = Session.study

    def study_or_die(self, options, part="", **details):
        if part == analysis:
            os.kill(os.getpid(), signal.SIGKILL)
        return study(self, options, part, **details)

    Session.study = study_or_die


def add_a_row(study):
    path = load_site_file(study.site("west")).settings.path("table")
    rows = pd.read_csv(path)
    pd.concat([rows, rows[:1]]).to_csv(path, index=False)


def test_a_new_export_between_two_analyses_starts_the_study_afresh(clinics, tmp_path):
    study, out = clinics("--by", "y"), tmp_path / "out"
    last = load_study_file(study.study).analyses[-1].name
    sites = study.join_all()
    assert study.serve("--out", out, prepare=partial(die_before, last)).wait() == -9
    for site in sites:
        site.kill()
    add_a_row(study)
    sites, coordinator = study.join_all(), study.serve("--out", out)
    records = finish(coordinator, sites)["analyses"]
    assert [record["n"] for record in records.values()] == [601, 601]
    assert "starts afresh" in coordinator.stderr

    # Part of the study on yet another export withdraws the rest, and loses nothing.
    add_a_row(study)
    sites = study.join_all()
    finish(study.start("describe", study.study, "--json", "--out", out), sites)
    assert dissd.TableOne.load(out / "table1").to_dict()["n"] == 602
    assert not (out / "main" / "result.json").exists()
    (kept,) = study.folder.glob("state/withdrawn/main-*")
    assert dissd.load(kept).n == 601


def test_version_1_of_the_stored_editions_is_read(tmp_path):
    shutil.copy(FIXTURES / "tables-1.json", tmp_path / "tables.json")
    (result := tmp_path / "result.json").write_text("{}")
    FrozenTables(tmp_path, [tmp_path]).check({"east": "9f2c41d07be3a856"})
    assert result.exists()
    FrozenTables(tmp_path, [tmp_path]).check({"east": "another"})
    assert not result.exists()
