"""The command line in real processes that start at once, forked from one that has the imports."""

import multiprocessing
import os
import signal
import socket
import sys
from pathlib import Path

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(
    [
        "dissd.cli",
        "dissd.client.join",
        "dissd.server.serve",
        "dissd.server.study_file",
        "dissd.data.read.text.delimited",
        "dissd.data.read.formats",
        "dissd.results.report.text",
        "dissd.results.report.page",
        "dissd.results.report.spreadsheet",
        "dissd.launch.scaffold",
        "formulaic",
        "dissd.api",
        "dissd.numerics.scio.solver",
        "dissd.numerics.scio.kernel",
        "scipy.stats",
        "pandas",
    ]
)


class Command:
    """`dissd ARGUMENTS`, with its output in `LOG.out` and `LOG.err`. `prepare` runs before it."""

    def __init__(self, log, *arguments, prepare=None):
        self._out, self._err = Path(f"{log}.out"), Path(f"{log}.err")
        self._out.write_bytes(b"")
        self._err.write_bytes(b"")
        details = (self._out, self._err, list(map(str, arguments)), prepare)
        self._process = _CONTEXT.Process(target=_run, args=details)
        self._process.start()
        self.pid = self._process.pid

    @property
    def status(self):
        return self._process.exitcode

    @property
    def stdout(self):
        return self._out.read_text()

    @property
    def stderr(self):
        return self._err.read_text()

    def wait(self, seconds=120):
        """The exit status, or None if it is still running."""
        self._process.join(seconds)
        return self.status

    def kill(self):
        if self.status is None:
            self._process.kill()
        self._process.join()


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def _run(out, err, arguments, prepare):
    from dissd.cli import main

    for stream, path in ((1, out), (2, err)):
        os.dup2(os.open(path, os.O_WRONLY | os.O_APPEND), stream)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
    sys.argv = ["dissd", *arguments]
    if prepare:
        prepare()
    main()
