"""Running the repeats that a results file does not hold yet."""

import argparse
import json
import multiprocessing
import sys
from dataclasses import asdict, dataclass
from pathlib import Path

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


def study_command(name, regimes, run, summary):
    """The command of a study that `run(regime, seed, folder)` performs. It resumes."""
    parser = argparse.ArgumentParser(f"python -m benchmarks.calibration.{name}")
    parser.add_argument("--data", required=True)
    parser.add_argument("--regimes", nargs="+", default=[""], help="Parts of their names.")
    parser.add_argument("--repeats", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=10_000)
    parser.add_argument("--out", type=Path, default=Path(f"{name}.jsonl"))
    arguments = parser.parse_args()
    done = {(result["regime"], result["seed"]) for result in read_results(arguments.out)}
    with threadpool_limits(1), arguments.out.open("a") as file:
        for regime in (one for one in regimes if any(part in one for part in arguments.regimes)):
            for seed in range(arguments.first_seed, arguments.first_seed + arguments.repeats):
                if (regime, seed) not in done:
                    print(json.dumps(run(regime, seed, arguments.data)), file=file, flush=True)
    print(summary(read_results(arguments.out)))
