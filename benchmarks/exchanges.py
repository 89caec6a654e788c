"""Exchanges on real tables, and bytes under imputation: `python -m benchmarks.exchanges FOLDER`.

The tables are those of `benchmarks.real_outcomes`, each dealt to five sites.
"""

import math
import sys
import warnings
from collections import Counter

import numpy as np

import dissd
from benchmarks.real_outcomes import TABLES, columns

SITES = 5


def real_tables(folder):
    rounds, actions = [], Counter()
    for name in TABLES:
        x, y, times, loss = columns(name, folder)
        options = {"time": f"x{x.shape[1]}"} if loss == "cox" else {}
        x = np.column_stack([x, times]) if options else x
        result = dissd.fit([(x[k::SITES], y[k::SITES]) for k in range(SITES)], loss=loss, **options)
        asked = Counter(one["action"] for one in result.to_dict()["exchanges"])
        rounds.append(result.rounds)
        actions += asked
        print(f"{name:12}{result.rounds:3}  {result.settings['select']:12}", asked.most_common(2))
    print(f"A median of {np.median(rounds):g}, and at most {max(rounds)}")
    print(*(f"{action} {count / sum(rounds):.0%}" for action, count in actions.most_common(5)))


def imputed(incomplete, rows=3000):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, incomplete)) + rng.normal(size=(rows, 1))
    y = x[:, :3].sum(axis=1) + rng.normal(size=rows)
    x[rng.random(x.shape) < 0.1] = np.nan
    sites = [(x[k::SITES], y[k::SITES]) for k in range(SITES)]
    record, numbers = dissd.fit(sites, select="all", impute=20).to_dict(), Counter()
    for exchange in record["exchanges"]:
        numbers.update({name: math.prod(shape) for name, shape in exchange["sums"].items()})
    sent, received = (
        sum(s[key] for s in record["sites"]) for key in ("bytes_sent", "bytes_received")
    )
    name, most = numbers.most_common(1)[0]
    print(
        f"{incomplete} incomplete columns, {record['rounds']} exchanges: the sites send "
        f"{sent / 1e6:.1f} MB, {most / numbers.total():.0%} of it '{name}', and receive "
        f"{received / 1e6:.1f} MB"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    imputed(6)
    imputed(60)
    real_tables(sys.argv[1])
