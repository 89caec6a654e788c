"""Time the whole federated fit, with intervals, beside pooled fits. One thread each.

    python benchmarks/speed.py [linear] [logistic] [huber]

The study is the paper's largest: 100 sites, N = 10,000, p = 500 and a pool of 550 rows. dissd runs
through its Strategy on the local Grid. The peers get all rows in one array. Each time is CPU time,
after a call that compiles whatever needs it, and the best of several where a fit is short.
"""

import sys
import warnings

from measuring import cpu_timed, machine, one_thread

one_thread()

import numpy as np  # noqa: E402

import dissd  # noqa: E402
from dissd.data.synthetic import paper_study  # noqa: E402

FOLDS = 5
# A short path near the best penalty, which favours the peers over their own defaults.
PATH = {"length": 10, "depth": 0.01}


def hidimstat(x, y):
    from hidimstat import DesparsifiedLasso

    model = DesparsifiedLasso(random_state=0).fit(x, y)
    model.importance(x, y)
    return model.estimator_.coef_


def lasso_cv(x, y):
    from sklearn.linear_model import LassoCV

    return LassoCV(cv=FOLDS).fit(x, y).coef_


def sklearn_logistic(x, y):
    from sklearn.linear_model import LogisticRegressionCV

    largest = np.abs(x.T @ (y - y.mean())).max()
    strengths = 1 / (largest * np.geomspace(1, PATH["depth"], PATH["length"]))
    model = LogisticRegressionCV(
        Cs=strengths, cv=FOLDS, l1_ratios=(1,), solver="liblinear", scoring="neg_log_loss"
    )
    return model.fit(x, y).coef_[0]


def glum_logistic(x, y):
    from glum import GeneralizedLinearRegressorCV

    model = GeneralizedLinearRegressorCV(
        family="binomial",
        l1_ratio=1,
        n_alphas=PATH["length"],
        min_alpha_ratio=PATH["depth"],
        cv=FOLDS,
    )
    return model.fit(x, y).coef_


def skglm_fit(x, y, datafit, solver, largest):
    from skglm import GeneralizedLinearEstimatorCV
    from skglm.penalties import L1

    alphas = largest * np.geomspace(1, PATH["depth"], PATH["length"])
    model = GeneralizedLinearEstimatorCV(datafit, L1(1.0), solver, alphas=alphas, cv=FOLDS)
    return np.ravel(model.fit(x, y).coef_)


def skglm_logistic(x, y):
    from skglm.datafits import Logistic
    from skglm.solvers import ProxNewton

    largest = np.abs(x.T @ (y - y.mean())).max() / len(y)
    return skglm_fit(x, 2 * y - 1, Logistic(), ProxNewton(), largest)


def skglm_huber(x, y):
    from skglm.datafits import Huber
    from skglm.solvers import AndersonCD

    largest = np.abs(x.T @ np.clip(y, -1.345, 1.345)).max() / len(y)
    return skglm_fit(x, y, Huber(1.345), AndersonCD(), largest)


PEERS = {
    "linear": {"hidimstat DesparsifiedLasso": hidimstat, "scikit-learn LassoCV": lasso_cv},
    "logistic": {
        "scikit-learn LogisticRegressionCV": sklearn_logistic,
        "skglm, cross-validated": skglm_logistic,
        "glum, cross-validated": glum_logistic,
    },
    "huber": {"skglm, cross-validated": skglm_huber},
}


def compare(loss):
    study = paper_study(loss, sites=100, seed=10_000)
    x, y = (np.concatenate(part) for part in zip(*study.sites, strict=True))
    ours, result = cpu_timed(
        dissd.fit, study.sites, unlabelled=study.unlabelled, loss=loss, repeats=8
    )
    slopes = result.table[1:]
    covered = ((slopes.ci_low <= study.truth) & (study.truth <= slopes.ci_high)).mean()
    error = np.linalg.norm(slopes.coefficient - study.truth)
    print(f"\n{loss}: {result.rounds} exchanges; {covered:.1%} of intervals hold the truth")
    print(f"  {'':36}{'seconds':>9}{'x dissd':>9}{'l2 error':>10}")
    print(f"  {'dissd':36}{ours:9.3f}{1:9.1f}{error:10.3f}")
    for name, peer in PEERS[loss].items():
        peer(x[:300, :20], y[:300])
        seconds, beta = cpu_timed(peer, x, y, repeats=3 if peer is lasso_cv else 1)
        error = np.linalg.norm(beta - study.truth)
        print(f"  {name:36}{seconds:9.3f}{seconds / ours:9.1f}{error:10.3f}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(machine())
    for name in sys.argv[1:] or PEERS:
        compare(name)
