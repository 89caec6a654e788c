"""The repository as a Flower app: in the simulation engine, and on a SuperLink with SuperNodes."""

import json
import os
import shlex
import subprocess
import time
import zipfile
from io import BytesIO
from pathlib import Path

import psutil
import pytest
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec
from flwr.app import Context, RecordDict
from helpers import PROJECT, clinic
from isolating import run_isolated
from rehearsing import Rehearsal, gap

import dissd
from benchmarks.forking import free_port
from dissd.client.app import open_site
from dissd.launch.runtimes.simulation import quiet_environment
from examples.flower_app.clinics import patients

MODEL = {"site_column": "site", "formula": "y ~ age + dose + ward"}


@pytest.fixture
def environment(tmp_path):
    return os.environ | quiet_environment(tmp_path)


@pytest.fixture
def table(tmp_path):
    clinic().to_csv(tmp_path / "all.csv", index=False)
    return tmp_path / "all.csv"


def connect(environment, port, security):
    home = Path(environment["FLWR_HOME"])
    home.mkdir()
    (home / "config.toml").write_text(
        f'[superlink]\ndefault = "own"\n[superlink.own]\naddress = "127.0.0.1:{port}"\n{security}\n'
    )


def test_the_app_ships_no_code_and_no_data():
    from flwr.cli.build import build_fab_from_disk

    names = zipfile.ZipFile(BytesIO(build_fab_from_disk(PROJECT))).namelist()
    assert sorted(names) == [".info/CONTENT", "pyproject.toml"]


def test_a_real_node_takes_no_table_from_the_run_config(table):
    node_config = {"partition-id": 0, "num-partitions": 1}
    with pytest.raises(dissd.InputError, match="node-config"):
        open_site(Context(1, 2, node_config, RecordDict(), {"files": str(table)}))


def test_flwr_run_simulates_the_demo_the_users_files_and_the_example_app(
    environment, table, tmp_path
):
    connect(environment, 8000, "insecure = true")
    files = f'files="{table}" site-column="site" formula="{MODEL["formula"]}"'
    run = f"flwr run {shlex.quote(str(PROJECT))} own --stream"
    script = f"""
        flower-superlink --insecure --simulation --host 127.0.0.1 --port 8000 >link.log 2>&1 &
        link=$!
        until (echo >/dev/tcp/127.0.0.1/8000) 2>/dev/null; do sleep 0.2; done
        {run} -c 'out="{tmp_path}/demo"'
        {run} -c '{files} out="{tmp_path}/files"' --federation-config num-supernodes=4
        flwr run {shlex.quote(str(PROJECT / "examples" / "flower_app"))} own --stream \\
            -c 'out="{tmp_path}/example"' --federation-config num-supernodes=3
        kill $link
    """
    done = run_isolated("bash", "-c", script, env=environment, cwd=tmp_path, tidy=False)
    assert "Against the truth" in done.stdout, done.stdout + done.stderr
    assert dissd.load(tmp_path / "demo" / "result.json").n == 2000
    record = json.loads((tmp_path / "files" / "result.json").read_text())
    assert gap(record, dissd.fit(table, **MODEL).to_dict()) < 1e-9

    assert "round 3: held-out log loss" in done.stdout, done.stdout + done.stderr
    rows = {f"clinic{number}": patients(number) for number in range(3)}
    pooled = dissd.fit(rows, formula="died ~ age + dose", loss="logistic")
    assert gap(dissd.load(tmp_path / "example").to_dict(), pooled.to_dict()) < 1e-9


def test_a_superlink_with_three_supernodes(environment, table, tmp_path):
    study = Rehearsal(
        tmp_path / "study",
        table,
        "--site-column",
        "site",
        "--formula",
        MODEL["formula"],
        timeout=300,
    )
    tls, port = study.folder / "tls", free_port()
    connect(environment, port, f'root-certificates = "{tls / "ca.crt"}"')
    daemons = []

    def start(name, *command):
        own = environment | {"FLWR_HOME": str(tmp_path / name)}
        with (tmp_path / f"{name}.log").open("w") as log:
            command = [*map(str, command), "--host", "127.0.0.1"]
            daemons.append(psutil.Popen(command, env=own, stdout=log, stderr=log, cwd=tmp_path))

    def flwr(*arguments):
        command = ["flwr", *map(str, arguments)]
        return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=400)

    try:
        start(
            "link",
            *("flower-superlink", "--port", port, "--enable-supernode-auth"),
            *("--ssl-ca-certfile", tls / "ca.crt", "--ssl-certfile", tls / "server.crt"),
            *("--ssl-keyfile", tls / "server.key"),
        )
        wait_until_listening(daemons[0], port)
        for name in study.names:
            key = write_node_key(tmp_path / f"{name}-node")
            registered = flwr("supernode", "register", f"{key}.pub", "own")
            assert registered.returncode == 0, registered.stderr
            start(
                name,
                *("flower-supernode", "--superlink", f"127.0.0.1:{port}", "--port", free_port()),
                *("--root-certificates", tls / "ca.crt", "--auth-supernode-private-key", key),
                *("--node-config", f'site="{study.site(name)}"'),
            )
        done = flwr(
            "run", PROJECT, "own", "--stream", "-c", f'study="{study.study}" out="{tmp_path}/out"'
        )
    finally:
        family = [p for daemon in daemons for p in (daemon, *daemon.children(recursive=True))]
        for process in family:
            try:
                process.kill()
            except psutil.NoSuchProcess:
                continue
    assert "Wrote" in done.stdout, done.stdout + done.stderr
    record = json.loads((tmp_path / "out" / "result.json").read_text())
    assert gap(record, dissd.fit(table, **MODEL).to_dict()) < 1e-8
    assert (record["settings"]["secure_sums"], record["sites"][0]["rows"]) == (True, None)
    steps = [entry for entry in study.audit("west") if entry["action"] == "train.step"]
    assert {name.partition("/")[0] for entry in steps for name in entry["shapes"]} == {"masked"}
    assert study.start("audit", study.site("west")).wait() == 0


def wait_until_listening(process, port):
    deadline = time.monotonic() + 120
    while port not in [c.laddr.port for c in process.net_connections() if c.status == "LISTEN"]:
        assert process.poll() is None
        assert time.monotonic() < deadline
        time.sleep(0.1)


def write_node_key(path):
    key, ssh = ec.generate_private_key(ec.SECP384R1()), serialization.PrivateFormat.OpenSSH
    path.write_bytes(
        key.private_bytes(serialization.Encoding.PEM, ssh, serialization.NoEncryption())
    )
    public = key.public_key().public_bytes(
        serialization.Encoding.OpenSSH, serialization.PublicFormat.OpenSSH
    )
    Path(f"{path}.pub").write_bytes(public)
    return path
