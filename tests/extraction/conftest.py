"""A real PostgreSQL server on loopback."""

import os
import shutil
import socket
import subprocess
import tempfile
from pathlib import Path

import pytest

PASSWORD = "a secret: 100%"


@pytest.fixture(scope="session")
def server():
    """Its URL. The user `owner` has the password above."""
    found = shutil.which("initdb") or max(
        Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None
    )
    if found is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("PostgreSQL is not installed")
    user = "nobody" if hasattr(os, "geteuid") and os.geteuid() == 0 else None  # It refuses root.
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    with tempfile.TemporaryDirectory() as folder:

        def run(program, *arguments):
            command = [Path(found).with_name(program), "--pgdata=data", *arguments]
            subprocess.run(command, cwd=folder, user=user, check=True, stdout=subprocess.DEVNULL)

        Path(folder, "password").write_text(PASSWORD)
        if user:
            shutil.chown(folder, user)
        run(
            "initdb",
            "-Uowner",
            "--pwfile=password",
            "--auth=scram-sha-256",
            "--no-sync",
            "-EUTF8",
            "--no-locale",
        )
        run("pg_ctl", "start", "--wait", "--log=log", f"-o-F -h 127.0.0.1 -p {port} -k ''")
        try:
            yield f"postgresql://owner@127.0.0.1:{port}/postgres"
        finally:
            run("pg_ctl", "stop", "--mode=immediate")


@pytest.fixture
def postgres(server, monkeypatch, request):
    """Loads DataFrames into a schema of their own, and gives its URL."""
    import psycopg

    monkeypatch.setenv("PGPASSWORD", PASSWORD)
    schema = f"cdm_{abs(hash(request.node.nodeid))}"

    def load(tables):
        with psycopg.connect(server) as database:
            database.execute(f"CREATE SCHEMA {schema}")
            for name, frame in tables.items():
                kinds = {"i": "bigint", "f": "numeric", "M": "date"}
                columns = (f"{k} {kinds.get(v.kind, 'text')}" for k, v in frame.dtypes.items())
                database.execute(f"CREATE TABLE {schema}.{name} ({', '.join(columns)})")
                with database.cursor().copy(
                    f"COPY {schema}.{name} FROM STDIN (FORMAT csv)"
                ) as copy:
                    copy.write(frame.to_csv(index=False, header=False))
            database.execute("ANALYZE")
        return f"{server}/{schema}"

    return load
