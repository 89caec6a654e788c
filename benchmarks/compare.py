"""A large comparison's exchanges, memory and time, and `cv.glmnet`'s for its propensity model.

`python -m benchmarks.compare dissd`, then `glmnet`, which needs R. `--rows` and `--codes` set the
size, and both commands draw the same patients.
"""

import argparse
import resource
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.special import expit
from threadpoolctl import threadpool_limits

import dissd
from benchmarks.calibration.many_effects import codes, dealt

CONTROLS = 50
GLMNET = """
suppressMessages(library(glmnet)); setwd(commandArgs(TRUE)[1]);
read <- function(name) readBin(name, "integer", file.size(name) / 4);
a <- read("a"); p <- read("p"); x <- sparseMatrix(read("i"), p = p, x = 1, index1 = FALSE,
dims = c(length(a), length(p) - 1)); set.seed(1);
cat(system.time(cv.glmnet(x, a, family = "binomial", alpha = 0.5, nfolds = 5))[["user.self"]])
"""


def patients(rows, terms):
    """A third of the codes move the treatment and every outcome. The treatment moves none."""
    rng = np.random.default_rng(10_000)
    x = codes(rng, rows, terms)
    risk = x @ (rng.normal(size=terms) * (rng.random(terms) < 1 / 3))
    risk = (risk - risk.mean()) / risk.std()
    treated, y = (1.0 * (rng.random(rows) < expit(eta)) for eta in (risk - 0.5, risk / 2 - 1.5))
    controls = [rng.random(rows) < expit(rng.uniform(0, 0.6) * risk - 4) for _ in range(CONTROLS)]
    return x, treated, y, sparse.csr_array(np.column_stack(controls), dtype=float)


def ours(x, treated, y, controls):
    sites = dealt(sparse.hstack([treated[:, None], controls, x], "csr"), y)
    names, began = [f"x{k + 1}" for k in range(CONTROLS)], time.process_time()
    found = dissd.compare(sites, treatment="x0", loss="logistic", negative_control=names)
    seconds, peak = time.process_time() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    record = found.to_dict()
    print(found, record["propensity_model"], record.get("outcome_model"), sep="\n")
    print(f"dissd: {record['rounds']} exchanges, {seconds:.0f} s, {peak / 1e6:.2f} GB")


def glmnet(x, treated, *_):
    by_column = x.tocsc()
    with tempfile.TemporaryDirectory() as folder:
        for name, values in {"a": treated, "i": by_column.indices, "p": by_column.indptr}.items():
            values.astype(np.int32).tofile(Path(folder, name))
        command = ["Rscript", "-e", GLMNET.replace("\n", " "), folder]
        print(f"cv.glmnet: {float(subprocess.check_output(command)):.0f} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("which", choices=["dissd", "glmnet"])
    parser.add_argument("--rows", type=int, default=200_000)
    parser.add_argument("--codes", type=int, default=5000)
    given = parser.parse_args()
    with threadpool_limits(1):
        {"dissd": ours, "glmnet": glmnet}[given.which](*patients(given.rows, given.codes))
