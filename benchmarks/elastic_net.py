"""The net's exchanges by the pool's size, and its time against `cv.glmnet`, on tables of codes.

`python -m benchmarks.elastic_net exchanges`, `speed` (which needs R with glmnet) or `wide`.
"""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy.io import mmwrite
from scipy.special import expit
from threadpoolctl import threadpool_limits

import dissd
from benchmarks.calibration.many_effects import codes, dealt

GLMNET = """
suppressMessages(library(glmnet)); a <- commandArgs(TRUE); x <- as(readMM(a[1]), "CsparseMatrix");
y <- scan(a[2], quiet = TRUE); set.seed(1);
cat(system.time(cv.glmnet(x, y, family = "binomial", alpha = 0.5, nfolds = 5))[["user.self"]])
"""


def study(rows, terms):
    rng = np.random.default_rng(10_000)
    x = codes(rng, rows, terms)
    eta = x @ (rng.normal(0, 0.35, terms) * (rng.random(terms) < 0.4))
    return rng, x, 1.0 * (rng.random(rows) < expit(eta - eta.mean() - 1.5))


def fitted(x, y, pool):
    began = time.process_time()
    result = dissd.fit(dealt(x, y), loss="logistic", select="elastic-net", unlabelled=pool)
    seconds, record = time.process_time() - began, result.to_dict()
    on_path = sum(exchange["action"] == "train.path" for exchange in record["exchanges"])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(
        f"pool of {0 if pool is None else pool.shape[0]:,}: {result.status}, {result.rounds} "
        f"exchanges, {on_path} on the path, {seconds:.1f} s, {peak:.2f} GB, held-out loss "
        f"{min(record['elastic_net']['held_out_loss']):.5f}"
    )


def exchanges():
    rng, x, y = study(20_000, 1000)
    for rows in (0, 2000, 50_000):
        fitted(x, y, codes(rng, rows, 1000) if rows else None)


def speed():
    rng, x, y = study(50_000, 2000)
    fitted(x, y, codes(rng, 50_000, 2000))
    with tempfile.TemporaryDirectory() as folder:
        mmwrite(rows := Path(folder, "x.mtx"), x)
        np.savetxt(outcome := Path(folder, "y.txt"), y)
        command = ["Rscript", "-e", GLMNET.replace("\n", " "), rows, outcome]
        print(f"cv.glmnet: {float(subprocess.check_output(command)):.1f} s")


def wide():
    rng, x, y = study(20_000, 20_000)
    fitted(x, y, codes(rng, 20_000, 20_000))


if __name__ == "__main__":
    with threadpool_limits(1):
        {"exchanges": exchanges, "speed": speed, "wide": wide}[sys.argv[1]]()
