"""Twenty imputations against one fit to the full data: `python benchmarks/imputation.py`.

Five sites hold 10,000 rows in all, with 1,000 codes and 40 laboratory values that have gaps.
"""

from measuring import cpu_timed, machine, one_thread

one_thread()

import tracemalloc  # noqa: E402
import warnings  # noqa: E402

import numpy as np  # noqa: E402
from scipy.signal import lfilter  # noqa: E402
from scipy.sparse import csr_array  # noqa: E402
from scipy.special import expit  # noqa: E402

import dissd  # noqa: E402

ROWS, CODES, VALUES, SITES = 10_000, 1000, 40, 5


def study(share, form):
    rng = np.random.default_rng(0)
    values = lfilter([0.87], [1, -0.5], rng.normal(size=(ROWS, VALUES)))
    codes = rng.random((ROWS, CODES)) < np.geomspace(0.2, 0.005, CODES)
    eta = values[:, :5] @ [0.5, -0.4, 0.3, 0.3, -0.2] + codes[:, :5].sum(axis=1) * 0.5 - 1.5
    y = 1.0 * (rng.random(ROWS) < expit(eta))
    values[rng.random(values.shape) < share * (0.8 + 0.6 * y[:, None])] = np.nan
    parts = map(form, np.split(np.hstack([values, codes]), SITES))
    return list(zip(parts, np.split(y, SITES), strict=True))


def peak(sites, **options):
    tracemalloc.start()
    dissd.fit(sites, loss="logistic", **options)
    size = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return f"{size / 1e6:.0f} MB"


def main():
    warnings.simplefilter("ignore")
    print(f"{machine()}\nIn full, the table is {8 * ROWS * (CODES + VALUES) / 1e6:.0f} MB.")
    for form in (np.array, csr_array):
        full, gapped = study(0, form), study(0.2, form)
        once, _ = cpu_timed(dissd.fit, full, loss="logistic")
        seconds, result = cpu_timed(dissd.fit, gapped, loss="logistic", impute=20, repeats=1)
        print(f"{form.__name__}, the full data: {once:.1f} s, {peak(full)}")
        print(f"  20 imputations: {seconds:.1f} s, {result.rounds} exchanges")
        for count in (5, 20):
            print(f"  Peak with {count} imputations: {peak(gapped, impute=count)}")


if __name__ == "__main__":
    main()
