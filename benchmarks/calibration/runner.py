"""Running the repeats that a results file does not hold yet."""

import json
import multiprocessing
import sys
from dataclasses import asdict, dataclass

from threadpoolctl import threadpool_limits

from benchmarks.calibration.measure import measure
from benchmarks.calibration.regimes import draw


@dataclass(frozen=True)
class Run:
    method: str
    regime: str
    loss: str
    seed: int


def read_results(path):
    """The finished runs. A line that an interruption cut short is left out."""
    lines = path.read_text().splitlines() if path.exists() else []
    results = []
    for line in lines:
        try:
            results.append(json.loads(line))
        except json.JSONDecodeError:
            continue
    return results


def run_missing(runs, path, folder, jobs):
    """Append each run's figures to `path` as it ends, and yield how many are left."""
    done = {Run(r["method"], r["regime"], r["loss"], r["seed"]) for r in read_results(path)}
    tasks = [(run, folder) for run in runs if run not in done]
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a") as file, multiprocessing.get_context("spawn").Pool(jobs) as pool:
        for count, figures in enumerate(pool.imap_unordered(_perform, tasks), 1):
            print("\n" + json.dumps(figures), end="", file=file, flush=True)
            yield len(tasks) - count


def run_with_progress(runs, path, folder, jobs):
    try:
        for left in run_missing(runs, path, folder, jobs):
            if sys.stderr.isatty():
                print(f"\r{left:,} runs left ", end="" if left else "\n", file=sys.stderr)
    except KeyboardInterrupt:
        sys.exit("\nStopped. The same command resumes.")


def _perform(task):
    run, folder = task
    with threadpool_limits(1):
        study = draw(run.regime, run.loss, run.seed, folder)
        return asdict(run) | measure(run.method, study, run.loss)
