"""The `simulation` runtime: `flwr run` on Flower's simulation engine, with nothing left behind."""

import importlib.util
import os
import site
import sysconfig
import tempfile
import time
from collections.abc import Mapping
from pathlib import Path

from dissd.data.tables.table import Table
from dissd.launch import processes
from dissd.launch.flower.bundle import Bundle
from dissd.launch.site_payload import make_payloads
from dissd.strategy.study import Progress, Study
from dissd.support.errors import DissdError, FederationError, InputError
from dissd.support.types import Json

_START_SECONDS = 120.0
_CLEANING_SECONDS = 30.0
_LOG_LINES = 3


def run(study: Study, tables: Mapping[str, Table], progress: Progress | None) -> Json:
    if importlib.util.find_spec("ray") is None:
        raise InputError(
            "--runtime simulation needs Ray; install dissd with the extra 'simulation', "
            "as in pip install '.[simulation]'"
        )
    study, payloads = make_payloads(study, tables)
    with tempfile.TemporaryDirectory(prefix="dissd", ignore_cleanup_errors=True) as name:
        bundle = Bundle(Path(name))
        bundle.fill(study, payloads)
        environment = quiet_environment(bundle.folder)
        child = processes.start(
            "dissd.launch.flower.engine", name, str(len(payloads)), environment=environment
        )
        try:
            shown, deadline = 0, time.monotonic() + _START_SECONDS
            while True:
                has_ended, outcome, rounds = (
                    child.poll() is not None,
                    bundle.outcome(),
                    bundle.progress(),
                )
                for number, purpose in rounds[shown:]:
                    if progress:
                        progress(number, purpose)
                shown = len(rounds)
                if isinstance(outcome, DissdError):
                    raise outcome
                if outcome is not None:
                    return outcome
                # Once it runs, the ServerApp keeps its own deadlines.
                if has_ended or (
                    not rounds and time.monotonic() > deadline + study.options.timeout
                ):
                    raise FederationError(f"Flower's simulation failed: {_log_end(bundle.folder)}")
                time.sleep(0.1)
        finally:
            processes.end([child], _CLEANING_SECONDS)


def quiet_environment(folder: Path) -> dict[str, str]:
    """With these, Flower and Ray keep their files in `folder` and make no outbound call."""
    # Ray asks the clouds' metadata addresses unless it finds this file in the home folder.
    (folder / "ray_bootstrap_config.yaml").write_text("{}\n")
    bypass = ",".join(filter(None, ["127.0.0.1,localhost", os.environ.get("NO_PROXY")]))
    return {
        "HOME": str(folder),
        "PYTHONUSERBASE": site.getuserbase(),
        "XDG_CACHE_HOME": os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"),
        "FLWR_HOME": str(folder / "flower"),
        "PATH": os.pathsep.join([sysconfig.get_path("scripts"), os.environ.get("PATH", "")]),
        "RAY_TMPDIR": str(folder if len(str(folder)) < 30 else "/tmp"),  # Socket paths are short.
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        "RAY_USAGE_STATS_ENABLED": os.environ.get("RAY_USAGE_STATS_ENABLED", "0"),
        "NO_PROXY": bypass,
        "no_proxy": bypass,
    }


def _log_end(folder: Path) -> str:
    log = folder / "engine.log"
    lines = log.read_text(errors="replace").splitlines() if log.exists() else []
    last = [line.strip() for line in lines if line.strip()][-_LOG_LINES:]
    return " | ".join(last) or "it did not start"
