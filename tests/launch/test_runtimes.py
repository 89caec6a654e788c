"""The apps give the same numbers on every runtime, and leave nothing behind."""

import json
import os
import signal
import sys
import time

import interrupting
import numpy as np
import psutil
import pytest
from flwr.common import parameters_to_ndarrays
from helpers import clinic, run_dissd
from isolating import run_isolated
from rehearsing import gap, write_arrays

import dissd
from dissd.client.site_app import SiteContext, hosted_app
from dissd.data.design.design import Design
from dissd.data.read.options import Reading
from dissd.data.synthetic import paper_study
from dissd.launch.site_payload import SitePayload, make_payloads
from dissd.launch.sites import plan_study, site_tables
from dissd.protocol.options import Options
from dissd.server.app import record_hosted
from dissd.server.grids.local import LocalGrid
from dissd.transport.grpc import server_module

HEART = "disease ~ age + sex + cp + trestbps + restecg + thalach + exang + oldpeak"


def fit_on(runtime, *arguments):
    arguments = ("fit", *arguments, "--runtime", runtime, "--json")
    if runtime == "simulation":
        return run_isolated(sys.executable, "-m", "dissd", *arguments)
    return run_dissd(*arguments)


def assert_same_on(runtime, files, **options):
    flags = [
        f"--{k.replace('_', '-')}" + ("" if v is True else f"={v}") for k, v in options.items()
    ]
    done = fit_on(runtime, *files, *flags)
    assert done.returncode == 0, done.stderr
    record, local = json.loads(done.stdout), dissd.fit(files, **options).to_dict()
    assert gap(record, local) < 1e-9
    assert (record["rounds"], record["warnings"]) == (local["rounds"], local["warnings"])
    assert record["rounds"] == done.stderr.count("round ")


def test_the_heart_hospitals(shared_data):
    files = sorted((shared_data / "heart").glob("*.csv"))
    assert_same_on("grpc", files, formula=HEART, loss="logistic")


@pytest.mark.parametrize("runtime", ["grpc", "simulation"])
def test_a_whole_paper_on_survival_with_gaps(runtime, tmp_path):
    frame, files = clinic("cox"), []
    frame.loc[::4, "dose"] = np.nan
    for name, rows in frame.groupby("site"):
        files.append(tmp_path / f"{name}.csv")
        rows.drop(columns="site").to_csv(files[-1], index=False)
    model = {"outcome": "y", "time": "time", "loss": "cox", "exposure": "ward"}
    assert_same_on(runtime, files, **model, impute=3, validate=True, secure_sums=True)


# Ray takes half a minute to start, and the test above has its secure sums.
@pytest.mark.parametrize(
    ("runtime", "options"),
    [
        ("grpc", {"method": "paper"}),
        ("grpc", {"secure_sums": True}),
        ("simulation", {"method": "paper"}),
    ],
    ids=str,
)
def test_500_terms_with_a_server_pool(runtime, options, tmp_path):
    files = write_arrays(tmp_path, paper_study("huber", sites=3, rows=400, pool=900, signals=4))
    pool = tmp_path / "pool.csv"
    assert_same_on(runtime, files, outcome="y", loss="huber", unlabelled=pool, **options)


def test_a_failing_serverapp_fails_the_simulation(tmp_path):
    clinic().to_csv(tmp_path / "all.csv", index=False)
    done = fit_on("simulation", tmp_path / "all.csv", "--site-column", "site", "--outcome", "z")
    assert done.returncode == 2
    assert done.stderr.splitlines()[-1].startswith("error: there is no column 'z'")


def test_ctrl_c_ends_a_simulation_and_removes_its_copies_of_the_tables(tmp_path):
    clinic().to_csv(tmp_path / "all.csv", index=False)
    (scratch := tmp_path / "scratch").mkdir()
    model = ("all.csv", "--site-column", "site", "--outcome", "y", "--runtime", "simulation")
    command = (sys.executable, interrupting.__file__, sys.executable, "-m", "dissd", "fit", *model)
    done = run_isolated(*command, cwd=tmp_path, env={**os.environ, "TMPDIR": str(scratch)})
    assert done.returncode == 130, done.stderr
    assert "Traceback" not in done.stderr
    assert not list(scratch.iterdir())


def test_fit_results_hold_each_sites_gradient_and_curvature(monkeypatch):
    proxy = server_module("grpc_client_proxy").GrpcClientProxy
    fit, seen = proxy.fit, {}

    def recording(self, ins, *rest):
        result = fit(self, ins, *rest)
        if ins.config["action"] == "train.paper_step":
            names = [name for name, *_ in json.loads(result.metrics["arrays"])]
            arrays = dict(zip(names, parameters_to_ndarrays(result.parameters), strict=True))
            seen.setdefault(result.metrics["site"], arrays)
        return result

    monkeypatch.setattr(proxy, "fit", recording)
    study = paper_study("huber", sites=2, rows=300, pool=500, p=20, signals=2)
    options = {"method": "paper", "intercept": False, "standardise": False, "delta": 1.5}
    result = dissd.fit(
        study.sites, unlabelled=study.unlabelled, loss="huber", runtime="grpc", **options
    )
    for number, (x, y) in enumerate(study.sites):
        residual, sent = x @ result.path.to_numpy()[0] - y, seen[f"site{number}"]
        assert sent["sums/gradient"] == pytest.approx(x.T @ np.clip(residual, -1.5, 1.5))
        assert sent["sums/h"] == np.sum(np.abs(residual) <= 1.5)


@pytest.mark.parametrize("secure_sums", [False, True])
@pytest.mark.parametrize(
    "options", [{"loss": "median", "by_site": True}, {"method": "paper"}], ids=str
)
def test_a_site_needs_no_memory_between_messages(options, secure_sums, tmp_path):
    model = {"formula": "y ~ scale(age) + dose + ward", "select": "sparse", **options}
    tables = site_tables(clinic(), "site", Reading())
    study = plan_study(tables, Options(secure_sums=secure_sums, **model), None, Reading(), {})
    study, payloads = make_payloads(study, tables)

    def context(node, stored):
        def respond(action, content):
            Design.from_text.cache_clear()
            return SitePayload.from_bytes(stored).responder(tmp_path / str(node))(action, content)

        return SiteContext(respond, node)

    grid = LocalGrid(
        hosted_app, [context(node, payload.to_bytes()) for node, payload in enumerate(payloads, 2)]
    )
    usual = dissd.fit(clinic(), site_column="site", secure_sums=secure_sums, **model)
    assert record_hosted(grid, study)["terms"] == usual.to_dict()["terms"]


def test_a_site_that_dies_is_named():
    def kill_west(number, _):
        if number == 3:
            (west,) = [p for p in psutil.Process().children() if p.cmdline()[-1:] == ["west"]]
            west.kill()

    before = set(psutil.Process().children())
    with pytest.raises(dissd.FederationError, match="site 'west'"):
        dissd.fit(clinic(), site_column="site", outcome="y", runtime="grpc", progress=kill_west)
    assert set(psutil.Process().children()) <= before


@pytest.mark.parametrize(
    ("victim", "how", "status"),
    [
        ("launcher", signal.SIGINT, 130),
        ("launcher", signal.SIGKILL, -signal.SIGKILL),
        ("site", signal.SIGKILL, 4),
    ],
)
def test_no_process_outlives_a_grpc_fit(victim, how, status, tmp_path):
    clinic().query("site != 'south'").to_csv(tmp_path / "all.csv", index=False)
    model = ("all.csv", "--site-column", "site", "--outcome", "y", "--runtime", "grpc")
    command = [sys.executable, "-m", "dissd", "fit", *model]
    with psutil.Popen(command, cwd=tmp_path, **interrupting.AS_IN_A_TERMINAL) as launcher:
        while len(sites := launcher.children()) < 2:
            assert launcher.poll() is None
            time.sleep(0.01)
        (launcher if victim == "launcher" else sites[0]).send_signal(how)
        errors = launcher.communicate(timeout=120)[1]
    assert launcher.returncode == status
    assert "Traceback" not in errors
    assert status != 4 or "error: the process of site '" in errors
    deadline = time.monotonic() + 60
    while any(map(is_running, sites)):
        assert time.monotonic() < deadline
        time.sleep(0.05)


def is_running(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
