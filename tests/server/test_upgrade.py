"""A study that the first release left unfinished goes on from where it stopped."""

import shutil
from functools import partial

import pytest
from helpers import FIXTURES
from rehearsing import Rehearsal, edit, fail_in_describing, gap

import dissd
from benchmarks.forking import free_port
from dissd.server.session import Session
from dissd.server.study_file import load_study_file

MODEL = {"site_column": "site", "formula": "y ~ age + dose + ward", "loss": "logistic"}


@pytest.fixture
def stopped(tmp_path):
    for name in ("deployment-1", "deployment-1-stopped"):
        shutil.copytree(FIXTURES / name, tmp_path / name)
    for key in tmp_path.rglob("*.key"):
        key.chmod(0o600)
    study, address = Rehearsal.stored(tmp_path / name), f"127.0.0.1:{free_port()}"
    edit(study.study, listen=address)
    for site in study.names:
        edit(study.site(site), coordinator=address)
    yield study
    study.close()


def test_a_stored_checkpoint_resumes(stopped):
    record = stopped.run()
    assert gap(record, dissd.fit(FIXTURES / "deployment-1" / "all.csv", **MODEL).to_dict()) < 1e-8
    entries = stopped.audit("west")
    assert len({entry["run"] for entry in entries if entry.get("run")}) == 1
    rounds = [entry["round"] for entry in entries if "round" in entry]
    assert rounds == [2, 3, 4, *range(4, record["rounds"] + 1)]


@pytest.mark.parametrize(
    "error", [dissd.InputError("too large"), dissd.NoAnswerError("no"), MemoryError()]
)
def test_a_failure_during_replay_keeps_the_saved_rounds(stopped, error):
    assert stopped.serve(prepare=partial(fail_in_describing, error)).wait() in (2, 3)
    with Session(load_study_file(stopped.study), "serve").open() as session:
        assert len(list(session.checkpoint().rounds())) == 2
