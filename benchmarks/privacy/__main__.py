"""Measure the private method against the exact fit. The same command resumes after a stop.

    python -m benchmarks.privacy gusto huber --epsilon 1 3 --repeats 100

A seed fixes a repeat's rows. Nothing fixes its noise, so no two runs agree exactly.
"""

import argparse
import json
import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np

import dissd
from benchmarks.calibration.runner import read_results
from benchmarks.privacy.regimes import REGIMES


def measure(drawn, exact, epsilon):
    try:
        result = drawn.private(epsilon)
    except dissd.NoAnswerError:
        return {"status": "too few rows"}
    figures = {"status": result.status, "rounds": result.rounds}
    if not result.valid:
        return figures
    table, truth = result.table.iloc[1:], drawn.truth
    shared, has_interval = table.index.isin(exact.index), table.se.notna().to_numpy()
    covers = ((table.ci_low <= truth) & (truth <= table.ci_high)).to_numpy()
    hits = (table.selected & (truth != 0)).sum()
    return figures | {
        "error": float(((table.coefficient - truth) ** 2).sum()),
        "exact_error": float(((exact.estimate - truth[shared]) ** 2).sum()),
        "exact_covers": float((abs(exact.estimate - truth[shared]) <= 1.96 * exact.se).mean()),
        "width": float((table.se[shared] / exact.se).median()),
        "covers": [bool(c) if has else None for c, has in zip(covers, has_interval, strict=True)],
        "effects": np.flatnonzero(truth).tolist(),
        "f1": float(2 * hits / (table.selected.sum() + np.count_nonzero(truth))),
        "warned": [notice["code"] for notice in result.to_dict()["notices"]],
    }


def summary(runs):
    answered = [run for run in runs if "error" in run]
    if not answered:
        return [len(runs), 0, *"–" * 10]

    def mean(key):
        return np.mean([run[key] for run in answered])

    covers = np.array([run["covers"] for run in answered], float)
    is_effect = np.isin(np.arange(covers.shape[1]), answered[0]["effects"])
    is_sparse = covers.shape[1] > 50
    return [
        len(runs),
        len(answered),
        f"{np.sqrt(mean('error') / mean('exact_error')):.2f}",
        f"{np.median([run['width'] for run in answered]):.2f}",
        f"{np.nanmean(covers[:, is_effect]):.1%}",
        "–" if is_effect.all() else f"{np.nanmean(covers[:, ~is_effect]):.1%}",
        f"{mean('exact_covers'):.1%}",
        f"{np.nanmin(np.nanmean(covers[:, is_effect if is_sparse else slice(None)], axis=0)):.0%}",
        f"{np.isnan(covers).mean():.1%}",
        f"{mean('f1'):.3f}" if is_sparse else "–",
        f"{np.mean([bool(run['warned']) for run in answered]):.0%}",
        max(run["rounds"] for run in answered),
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("regimes", nargs="*", help=f"Default: all of {', '.join(REGIMES)}.")
    parser.add_argument("--epsilon", type=float, nargs="+", default=[1.0, 3.0])
    parser.add_argument("--repeats", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=1000, help="Seeds below were for tuning.")
    parser.add_argument("--data", type=Path, default=Path("../shared/data"))
    parser.add_argument("--results", type=Path, default=Path("build/privacy.jsonl"))
    asked = parser.parse_args()
    if unknown := set(asked.regimes) - REGIMES.keys():
        parser.error(f"there is no regime {unknown.pop()!r}")
    warnings.simplefilter("ignore")
    regimes = asked.regimes or list(REGIMES)
    done = {(run["regime"], run["epsilon"], run["seed"]) for run in read_results(asked.results)}
    asked.results.parent.mkdir(parents=True, exist_ok=True)
    with asked.results.open("a") as file:
        for seed in range(asked.first_seed, asked.first_seed + asked.repeats):
            for regime in regimes:
                if not (left := [e for e in asked.epsilon if (regime, e, seed) not in done]):
                    continue
                drawn = REGIMES[regime](np.random.default_rng(seed), asked.data)
                exact = drawn.exact().table.iloc[1:]
                for epsilon in left:
                    run = {"regime": regime, "epsilon": epsilon, "seed": seed}
                    line = json.dumps(run | measure(drawn, exact, epsilon))
                    print("\n" + line, end="", file=file, flush=True)
    groups = defaultdict(list)
    for run in read_results(asked.results):
        groups[run["regime"], run["epsilon"]].append(run)
    print(
        "| Regime | ε | Repeats | Answered | Error | Width | Covers effects | Covers zeros |",
        end="",
    )
    print(
        " Exact fit covers | Worst term | Withheld | F1 | Warned | Exchanges |\n"
        + "|---" * 14
        + "|"
    )
    for regime in regimes:
        for epsilon in sorted(e for name, e in groups if name == regime):
            cells = [regime, f"{epsilon:g}", *summary(groups[regime, epsilon])]
            print("| " + " | ".join(map(str, cells)) + " |")


if __name__ == "__main__":
    main()
