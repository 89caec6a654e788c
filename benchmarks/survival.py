"""Time a sparse Cox fit, with every interval, beside cross-validated pooled Cox lassos.

    python -m benchmarks.survival

There are 10,000 rows at 20 sites, 500 terms and 30% censoring. The sites share one baseline, so
the peers can leave the strata out. Each time is CPU time on one thread. glmnet needs `Rscript`.
"""

from benchmarks.measuring import cpu_timed, machine, one_thread

one_thread()

import shutil  # noqa: E402
import subprocess  # noqa: E402
import tempfile  # noqa: E402
from pathlib import Path  # noqa: E402

import numpy as np  # noqa: E402

import dissd  # noqa: E402
from benchmarks.calibration.survival import followed  # noqa: E402
from dissd.data.synthetic import paper_covariates, paper_truth  # noqa: E402

ROWS, TERMS, SITES = 10_000, 500, 20
GLMNET = {
    "glmnet, its defaults": "",
    "glmnet, 5 folds and 10 penalties": ", nfolds = 5, nlambda = 10, lambda.min.ratio = 0.01",
}
SCRIPT = """
suppressMessages({{library(glmnet); library(survival)}})
set.seed(1)
rows <- matrix(readBin(commandArgs(TRUE), "double", {rows} * {width}), {rows}, byrow = TRUE)
x <- rows[, -(1:2)]
y <- Surv(rows[, 1], rows[, 2])
took <- system.time(fit <- cv.glmnet(x, y, family = "cox"{more}))
cat(took[1] + took[2], as.numeric(coef(fit, s = "lambda.min")))
"""


def glmnet(rows, more):
    with tempfile.TemporaryDirectory() as folder:
        script, data = Path(folder, "fit.R"), Path(folder, "rows")
        script.write_text(SCRIPT.format(rows=len(rows), width=rows.shape[1], more=more))
        rows.tofile(data)
        done = subprocess.run(["Rscript", script, data], capture_output=True, check=True)
    seconds, *beta = map(float, done.stdout.split())
    return seconds, np.array(beta)


def main():
    rng, site = np.random.default_rng(10_000), np.arange(ROWS) % SITES
    x, truth = paper_covariates(rng, ROWS, TERMS), paper_truth(TERMS, 10) / 2
    time, event = followed(rng, x @ truth, site)
    sites = [(np.column_stack([x, time])[site == k], event[site == k]) for k in range(SITES)]
    ours, result = cpu_timed(dissd.fit, sites, loss="cox", time=f"x{TERMS}", repeats=5)
    found = {"dissd": (ours, result.coefficients)}
    for name, more in GLMNET.items() if shutil.which("Rscript") else ():
        found[name] = glmnet(np.column_stack([time, event, x]), more)
    print(f"{machine()}; {result.rounds} exchanges\n{'':36}{'seconds':>9}{'x dissd':>9}  l2 error")
    for name, (seconds, beta) in found.items():
        print(f"{name:36}{seconds:9.2f}{seconds / ours:9.1f}{np.linalg.norm(beta - truth):10.3f}")


if __name__ == "__main__":
    main()
