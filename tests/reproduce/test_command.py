"""`dissd reproduce` as a user runs it."""

import os
import signal
import subprocess
import sys

import psutil
import pytest
from helpers import run_dissd

from dissd.cli.analysis import reproduce
from dissd.reproduce.store import Store
from dissd.reproduce.workers import carry_out
from dissd.support.errors import InputError

ONE_TABLE = ("--only", "huber_mnstar", "--method", "paper", "--repeats", "1")


@pytest.mark.skipif(os.name != "posix", reason="sends Ctrl-C to a process group")
def test_an_interrupted_study_stops_its_workers_and_resumes(tmp_path):
    command = [
        sys.executable,
        "-m",
        "dissd",
        "reproduce",
        *ONE_TABLE,
        "--out",
        tmp_path,
        "--jobs",
        "2",
    ]
    with subprocess.Popen(
        command, stderr=subprocess.PIPE, text=True, start_new_session=True
    ) as study:
        assert "9 runs to do" in study.stderr.readline()
        assert "run 1 of 9" in study.stderr.readline()
        workers = psutil.Process(study.pid).children()
        os.killpg(study.pid, signal.SIGINT)
        rest = study.stderr.read()
    assert study.returncode == 130
    assert "Stopped with" in rest
    assert "Traceback" not in rest
    _, alive = psutil.wait_procs(workers, timeout=20)
    assert len(workers) >= 2
    assert all(worker.status() == psutil.STATUS_ZOMBIE for worker in alive)

    before = Store(tmp_path / "runs.jsonl").outcomes
    resumed = run_dissd("reproduce", *ONE_TABLE, "--out", tmp_path, "--jobs", 1)
    assert resumed.returncode == 0
    assert f"{len(before)} done before" in resumed.stderr
    after = Store(tmp_path / "runs.jsonl").outcomes
    assert len(after) == 9
    assert "9 settings, 1 repeat" in (tmp_path / "report.md").read_text()
    for run, outcome in before.items():
        assert after[run] == outcome
        assert carry_out(run, None).error == pytest.approx(outcome.error, rel=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"only": ["table7"]}, "--only must be one of tables, figures"),
        ({"method": ["lasso"]}, "--method must be one of"),
        ({"only": ["ames"]}, "give its path with --ames"),
        ({"only": ["tables"], "method": ["cease"]}, "no experiment"),
        ({"quick": True, "repeats": 3}, "either --quick or --repeats"),
        ({"repeats": 0}, "no runs to report"),
    ],
)
def test_bad_options_are_refused_before_anything_is_written(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        reproduce.command(tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def test_a_file_that_is_not_ames_is_refused(tmp_path):
    (tmp_path / "houses.csv").write_text("price,rooms\n1,2\n3,4\n")
    with pytest.raises(InputError, match=r"2,930 sales.*it has 2 rows and no such column"):
        reproduce.command(tmp_path / "out", ames=tmp_path / "houses.csv")


def test_a_missing_library_names_the_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "skglm", None)
    with pytest.raises(InputError, match=r"needs skglm, .* '\.\[reproduce\]'"):
        reproduce.command(tmp_path)
