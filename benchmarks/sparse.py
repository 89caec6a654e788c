"""Logistic and Cox fits to tables of diagnosis codes, beside R's glmnet. One thread, and CPU time.

    python benchmarks/sparse.py [codes] [growth] [million] [cox] [cox-million]

Each fit runs in a process of its own, so that its peak memory can be read; that includes the
interpreter and the data. glmnet (Debian's r-cran-glmnet) gets all rows in one sparse array, with
its default settings, and gives no intervals. Without it, dissd is timed alone.
"""

import itertools
import multiprocessing
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

from measuring import machine, one_thread

one_thread()

import numpy as np  # noqa: E402
from scipy.sparse import csr_array, hstack  # noqa: E402

EFFECTS = 20
GLMNET = """
suppressMessages(library(glmnet))
given <- commandArgs(TRUE); n <- as.integer(given[2]); p <- as.integer(given[3])
integers <- function(name) readBin(file.path(given[1], name), "integer", 1e8)
codes <- integers("codes")
x <- Matrix::t(new("dgCMatrix", i = codes, p = integers("starts"), x = rep(1, length(codes)),
                   Dim = c(p, n)))
y <- integers("y"); truth <- readBin(file.path(given[1], "truth"), "double", p)
set.seed(1)
if (given[4] == "cv") {
  seconds <- system.time(fit <- cv.glmnet(x, y, family = "binomial", nfolds = 5))
  error <- sqrt(sum((coef(fit, s = "lambda.min")[-1] - truth)^2))
} else {
  seconds <- system.time(fit <- glmnet(x, y, family = "binomial"))
  error <- min(apply(fit$beta, 2, function(beta) sqrt(sum((beta - truth)^2))))
}
cat(seconds[["user.self"]] + seconds[["sys.self"]], error)
"""


def coded_study(rows, codes, each, sites, seed=10_000):
    """Sites' (X, y) and the true slopes. A patient has about `each` codes, all equally common."""
    rng, truth, parts = np.random.default_rng(seed), np.zeros(codes), []
    truth[rng.choice(codes, EFFECTS, replace=False)] = rng.choice([-1.0, 1.0], EFFECTS)
    for _ in range(sites):
        starts = np.append(0, rng.poisson(each, rows // sites).cumsum()).astype(np.int32)
        drawn = rng.integers(codes, size=starts[-1], dtype=np.int32)
        x = csr_array((np.ones(len(drawn)), drawn, starts), (rows // sites, codes))
        x.sum_duplicates()
        x.data[:] = 1.0
        parts.append((x, 1.0 * (rng.logistic(size=rows // sites) < x @ truth - 1)))
    return parts, truth


def study_for(loss, shape):
    """The sites, the truth and the fit's options. Times are in days, and a third are events."""
    (sites, truth), rng = coded_study(*shape), np.random.default_rng(10_001)
    if loss != "cox":
        return sites, truth, {"loss": loss}
    for k, (x, _) in enumerate(sites):
        days, end = 1500 * rng.exponential(np.exp(-(x @ truth))), rng.uniform(0, 1300, x.shape[0])
        sites[k] = hstack([x, np.ceil(np.minimum(days, end))[:, None]], "csr"), 1.0 * (days <= end)
    return sites, truth, {"loss": loss, "time": f"x{shape[1]}"}


def _fit(shape, repeats, loss):
    import dissd

    sites, _, options = study_for(loss, (4_000, 100, 5, 2))
    dissd.fit(sites, **options)  # Imports, and compiles.
    (sites, truth, options), seconds = study_for(loss, shape), np.inf
    marks = []

    def mark(_, purpose):
        marks.append((purpose.partition(":")[0], time.process_time()))

    for _ in range(repeats):
        marks[:] = [("taking the tables in", time.process_time())]
        result = dissd.fit(sites, **options, progress=mark)
        mark(None, "")
        seconds = min(seconds, marks[-1][1] - marks[0][1])
    shares = Counter()
    for (purpose, start), (_, end) in itertools.pairwise(marks):
        shares[purpose] += (end - start) / (marks[-1][1] - marks[0][1])
    slopes = result.table[-len(truth) :]
    covered = (slopes.ci_low <= truth) & (truth <= slopes.ci_high)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    print(
        "{:,} rows, {:,} codes, {} a row, {} sites, {}".format(*shape, loss),
        f"  dissd {seconds:.2f} s, {peak:.2f} GB, {result.rounds} exchanges, "
        f"l2 error {np.linalg.norm(slopes.coefficient - truth):.2f}; "
        f"{slopes.ci_low.notna().sum():,} intervals, of which {covered.mean():.1%} hold the truth",
        "  " + "; ".join(f"{purpose} {share:.0%}" for purpose, share in shares.items()),
        sep="\n",
        flush=True,
    )
    return seconds


def dissd_seconds(shape, repeats, loss="logistic"):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(_fit, (shape, repeats, loss))


def compare(shape, kind, repeats):
    ours = dissd_seconds(shape, repeats)
    if not shutil.which("Rscript"):
        return
    sites, truth = coded_study(*shape)
    lengths = np.concatenate([np.diff(x.indptr) for x, _ in sites])
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        np.concatenate([x.indices for x, _ in sites]).astype(np.int32).tofile(folder / "codes")
        np.append(0, lengths.cumsum()).astype(np.int32).tofile(folder / "starts")
        np.concatenate([y for _, y in sites]).astype(np.int32).tofile(folder / "y")
        truth.tofile(folder / "truth")
        (folder / "fit.R").write_text(GLMNET)
        command = ["Rscript", folder / "fit.R", folder, str(shape[0]), str(shape[1]), kind]
        seconds, error = map(float, subprocess.check_output(command).split())
    peer = "five-fold cv.glmnet" if kind == "cv" else "one glmnet path, at its best penalty"
    print(f"  {peer}: {seconds:.1f} s, {seconds / ours:.1f} times dissd's, l2 error {error:.2f}")


def growth():
    base = dissd_seconds((50_000, 2_000, 15, 10), 3)
    for shape in ((500_000, 2_000, 15, 10), (50_000, 2_000, 150, 10)):
        print(f"  {dissd_seconds(shape, 2) / base:.1f} times the time for ten times the cells")


def cox():
    logistic, own = (dissd_seconds((30_000, 1_500, 15, 10), 3, k) for k in ("logistic", "cox"))
    print(f"  {own / logistic:.1f} times the logistic fit's time")


PARTS = {
    "codes": lambda: compare((50_000, 2_000, 15, 10), "cv", 3),
    "growth": growth,
    "million": lambda: compare((1_000_000, 20_000, 40, 20), "path", 1),
    "cox": cox,
    "cox-million": lambda: dissd_seconds((1_000_000, 20_000, 40, 20), 1, "cox"),
}

if __name__ == "__main__":
    print(machine())
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
