"""Running commands where only loopback exists, and noticing what they leave behind.

Ray may be started nowhere else. Run as a script, this is the first process in such a namespace: it
runs its arguments, and fails if any other process is still alive after them.
"""

import functools
import shutil
import subprocess
import sys
import time

import psutil
import pytest

_UNSHARE = [
    "unshare",
    "--map-root-user",
    "--net",
    "--pid",
    "--fork",
    "--mount-proc",
    "--kill-child",
]
_STRAYS = 99


@functools.cache
def _can_isolate():
    if not (shutil.which("unshare") and shutil.which("ip")):
        return False
    attempt = subprocess.run([*_UNSHARE, "ip", "link", "set", "lo", "up"], capture_output=True)
    return attempt.returncode == 0


def run_isolated(*command, timeout=400, tidy=True, **keywords):
    """`tidy` requires that the command ends all its processes. The namespace ends them anyway."""
    if not _can_isolate():
        pytest.skip("no loopback-only network namespace can be made here, so Ray must not start")
    full = [*_UNSHARE, sys.executable, __file__, *map(str, command)]
    done = subprocess.run(full, capture_output=True, text=True, timeout=timeout, **keywords)
    assert not tidy or done.returncode != _STRAYS, done.stderr
    return done


def _strays():
    others = (p for p in psutil.process_iter(["status", "cmdline"]) if p.pid != 1)
    return [p.info["cmdline"] for p in others if p.info["status"] != psutil.STATUS_ZOMBIE]


if __name__ == "__main__":
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    status = subprocess.run(sys.argv[1:]).returncode
    time.sleep(0.3)
    if strays := _strays():
        print(f"still running: {strays}", file=sys.stderr)
    sys.exit(_STRAYS if strays else status)
