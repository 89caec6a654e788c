"""The process that owns a simulation: it starts a SuperLink, runs `flwr run`, and ends them all."""

import os
import secrets
import socket
import subprocess
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import IO

import psutil
import tomli_w

from dissd import __version__
from dissd.launch import processes
from dissd.support.types import Json

_MARK = "DISSD_SIMULATION"
"""Inherited by every process that this one starts, however they detach themselves."""


def main(folder: Path, sites: int) -> None:
    mark, done = secrets.token_hex(16), threading.Event()
    environment = {**os.environ, _MARK: mark}
    processes.when_orphaned(done.set)
    port = _free_port()
    _write_app(folder, port)

    def start(log: IO[bytes], *command: str) -> subprocess.Popen[bytes]:
        streams = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
        return subprocess.Popen(command, cwd=folder, env=environment, **streams)  # type: ignore[call-overload,no-any-return]

    try:
        with (folder / "engine.log").open("ab") as log:
            place = ("--host", "127.0.0.1", "--port", str(port))
            link = start(log, "flower-superlink", "--insecure", "--simulation", *place)
            while not _is_listening(port):
                if link.poll() is not None or done.wait(0.1):
                    return
            size = f"num-supernodes={sites} client-resources-num-cpus=1"
            run = start(log, "flwr", "run", "app", "own", "--stream", "--federation-config", size)
            while run.poll() is None and link.poll() is None and not done.wait(0.1):
                pass
    finally:
        _end_all(mark)


def _write_app(folder: Path, port: int) -> None:
    """An app that holds no code, so Flower runs the installed ServerApp and ClientApp."""
    components = {"serverapp": "dissd.server.app:app", "clientapp": "dissd.client.app:app"}
    app = {"publisher": "dissd", "components": components, "config": {"bundle": str(folder)}}
    connection = {"address": f"127.0.0.1:{port}", "insecure": True}
    files: dict[Path, Json] = {
        folder / "app" / "pyproject.toml": {
            "project": {"name": "dissd", "version": __version__},
            "tool": {"flwr": {"app": app}},
        },
        Path(os.environ["FLWR_HOME"]) / "config.toml": {
            "superlink": {"default": "own", "own": connection}
        },
    }
    for path, values in files.items():
        path.parent.mkdir(parents=True)
        path.write_text(tomli_w.dumps(values), encoding="utf-8")


def _free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as server:
        return int(server.getsockname()[1])


def _is_listening(port: int) -> bool:
    with socket.socket() as client:
        return client.connect_ex(("127.0.0.1", port)) == 0


def _end_all(mark: str) -> None:
    deadline = time.monotonic() + 20
    while (ours := _started(mark)) and time.monotonic() < deadline:
        for process in ours:
            with suppress(psutil.Error):
                process.kill()
        psutil.wait_procs(ours, timeout=0.2)


def _started(mark: str) -> list[psutil.Process]:
    found = set(psutil.Process().children(recursive=True))
    for process in psutil.process_iter():
        with suppress(psutil.Error, OSError):
            if process.environ().get(_MARK) == mark:
                found.add(process)
    return [process for process in found if _is_alive(process)]


def _is_alive(process: psutil.Process) -> bool:
    with suppress(psutil.Error):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]))
