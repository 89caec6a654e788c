"""How a linear fit's time and memory grow with rows, sites and terms. One thread.

    python benchmarks/scaling.py [rows] [sites] [wide]

`rows` holds 4 GB of data at its larger size, and needs about twice that much memory.
"""

import resource
import subprocess
import sys

from measuring import cpu_timed, machine, one_thread

one_thread()

import numpy as np  # noqa: E402

import dissd  # noqa: E402
from dissd.data.synthetic import paper_covariates, paper_outcome, paper_truth  # noqa: E402


def draw(sites, rows, p, unlabelled):
    """Site by site, so that drawing needs less memory than the fit."""
    rng = np.random.default_rng(10_000)
    truth = paper_truth(p, 10)
    xs = [paper_covariates(rng, rows, p) for _ in range(sites)]
    pairs = [(x, paper_outcome(rng, x @ truth, "linear")) for x in xs]
    return pairs, paper_covariates(rng, unlabelled, p), truth


def run(sites, rows, p=500, unlabelled=450, repeats=3):
    pairs, pool, truth = draw(sites, rows, p, unlabelled)
    seconds, result = cpu_timed(dissd.fit, pairs, unlabelled=pool, repeats=repeats)
    error = np.linalg.norm(result.coefficients[1:] - truth)
    print(
        f"  {sites:5,} sites x {rows:6,} rows, p = {p:,}: {seconds:7.2f} s, "
        f"{result.rounds} exchanges, l2 error {error:.4f}",
        flush=True,
    )
    return seconds, pairs, pool


def rows():
    small, large = run(100, 1_000)[0], run(100, 10_000, repeats=2)[0]
    print(f"ten times the rows: {large / small:.1f} times the time")


def sites():
    small, large = run(100, 100)[0], run(1_000, 100)[0]
    print(f"ten times the sites: {large / small:.1f} times the time")


def wide():
    dissd.fit(draw(2, 100, 60, 1)[0])  # Compiles the kernel if it is not cached.
    seconds, pairs, pool = run(10, 500, p=20_000, unlabelled=500, repeats=1)
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9
    data = (sum(x.nbytes for x, _ in pairs) + pool.nbytes) / 1e9
    pool = np.vstack([pairs[0][0], pool])
    gram, _ = cpu_timed(lambda: pool.T @ pool, repeats=1)
    print(f"peak memory {peak:.2f} GB for {data:.2f} GB of data (limit {2 * data + 1:.2f})")
    print(f"{seconds / gram:.1f} times the pool's Gram product ({gram:.1f} s, {len(pool):,} rows)")


if __name__ == "__main__":
    parts = {"rows": rows, "sites": sites, "wide": wide}
    if len(sys.argv) == 2:
        parts[sys.argv[1]]()
    else:
        print(machine(), flush=True)
        for name in sys.argv[1:] or parts:  # A process each, so that peak memory is its own.
            subprocess.run([sys.executable, __file__, name], check=True)
