"""Carrying out runs, in this process or in several."""

import contextlib
import multiprocessing
import os
import signal
import threading
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, as_completed

from threadpoolctl import threadpool_limits

from dissd.launch.processes import THREAD_SETTINGS
from dissd.reproduce import draws, ours
from dissd.reproduce.ames import Ames
from dissd.reproduce.plan import STARTS
from dissd.reproduce.runs import SIMULATED, Outcome, Run
from dissd.support.errors import FederationError

_OURS = dict.fromkeys(STARTS, ours.run_paper) | {
    "default": ours.run_default,
    "oracle": ours.run_oracle,
}


def carry_out(run: Run, ames: Ames | None) -> Outcome:
    validation = None
    if run.setting.data == SIMULATED:
        draw = draws.simulated(run.setting, run.seed)
    else:
        assert ames is not None
        draw, validation = ames.split(run.setting, run.seed)
    ours.warm_up()
    if run.method in _OURS:
        return _OURS[run.method](run, draw)
    from dissd.reproduce.rivals import run_rival  # Importing skglm is slow.

    return run_rival(run, draw, validation or draws.simulated_validation(run.setting, run.seed))


def outcomes(
    runs: Sequence[Run], ames: Ames | None, jobs: int
) -> Generator[tuple[Run, Outcome], None, None]:
    """Each run as it finishes. Closing the generator ends the workers."""
    jobs = min(jobs, len(runs))
    with _one_thread():
        if jobs <= 1:
            yield from ((run, carry_out(run, ames)) for run in runs)
            return
        others = set(multiprocessing.active_children())
        pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), _end_with_parent)
        try:
            with _deaf_children():  # Each of the first submissions starts a worker.
                pending = {pool.submit(carry_out, run, ames): run for run in runs[:jobs]}
            pending |= {pool.submit(carry_out, run, ames): run for run in runs[jobs:]}
            for future in as_completed(pending):
                yield pending[future], future.result()
        except BrokenExecutor:
            raise FederationError(
                "a worker process died, perhaps for lack of memory. The finished runs are kept; "
                "run the command again with fewer --jobs"
            ) from None
        finally:
            for worker in set(multiprocessing.active_children()) - others:
                worker.kill()
            pool.shutdown()


@contextlib.contextmanager
def _one_thread() -> Iterator[None]:
    """For this process and those that it starts. Idle threads would count as CPU time."""
    before = {name: os.environ[name] for name in THREAD_SETTINGS if name in os.environ}
    os.environ.update(dict.fromkeys(THREAD_SETTINGS, "1"))
    try:
        with threadpool_limits(1):
            yield
    finally:
        for name in THREAD_SETTINGS:
            del os.environ[name]
        os.environ.update(before)


@contextlib.contextmanager
def _deaf_children() -> Iterator[None]:
    """Processes started here ignore Ctrl-C, which leaves the parent to stop them in good order."""
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)


def _end_with_parent() -> None:
    def watch() -> None:
        parent = multiprocessing.parent_process()
        assert parent is not None
        parent.join()
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
