"""Few labels, and proxies that are good, fair, useless or misleading.

Run `python -m benchmarks.calibration.proxies --data FOLDER`, which holds `crime.csv` and
`gusto.csv`. It resumes from its results file.
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

import dissd
from benchmarks.calibration.real_columns import real_columns
from benchmarks.calibration.runner import study_command
from benchmarks.calibration.summary import markdown
from dissd.data.synthetic import chart_study

UNEVEN, FEW = (0.24, 0.08, 0.04, 0.02, 0.02), (0.02,) * 5
MISLEADING = (2.5, 2.5, 0.0, -2.5, -2.5)
"""The codes mean nothing at one site, and the opposite at two."""


def study(rng, folder, columns=None, alter=None, options=None, **settings):
    if columns is not None:
        settings["x"] = columns(rng, folder)
    charts = chart_study(rng, **settings)
    chosen = {"loss": settings.get("loss", "logistic"), "proxy": ["codes", "notes"]}
    chosen |= {"labelled_by": "coded"} if settings.get("by_code") else {}
    frame, more = alter(rng, charts) if alter else (charts.frame, {})
    return frame, charts.truth, chosen | {"formula": charts.formula} | (options or {}) | more


def resampled(name, width, rng, folder):
    x = real_columns(name, folder)[0][:, :width]
    return x[rng.integers(len(x), size=6000)]


def rare_codes(rng, _):
    """Three common terms with effects, and 27 codes that 1 to 5% of the patients have."""
    return np.c_[
        rng.normal(size=(10_000, 3)), rng.random((10_000, 27)) < np.geomspace(0.05, 0.01, 27)
    ]


def many_proxies(rng, charts):
    """Sixty more, of which ten follow the outcome a little. Every proxy has gaps."""
    rows = len(charts.outcome)
    more = rng.normal(size=(rows, 60)) + 0.5 * np.outer(charts.outcome, np.arange(60) < 10)
    more = pd.DataFrame(more).add_prefix("p").join(charts.frame[["codes", "notes"]])
    more = more.mask(rng.random(more.shape) < 0.2)
    return charts.frame.drop(columns=["codes", "notes"]).join(more), {"proxy": list(more)}


def visits(rng, charts):
    """Each patient has three rows with one outcome, and is reviewed as a whole or not at all."""
    frame = charts.frame.loc[charts.frame.index.repeat(3)].rename_axis("patient").reset_index()
    return frame.assign(notes=frame.notes + rng.normal(size=len(frame))), {"cluster": "patient"}


def sampled(rng, charts):
    """Half of the patients without the outcome are kept, and count double."""
    weights = 2 - charts.outcome
    frame = charts.frame.assign(w=weights)[rng.random(len(weights)) < 1 / weights]
    return frame, {"weights": "w"}


def baselines(rng, charts):
    """The outcome is drawn again, with a baseline for each site."""
    frame, truth = charts.frame, pd.Series(charts.truth)[1:]
    eta = frame[truth.index] @ truth - 2.5 + 0.5 * frame.site.str[-1].astype(int)
    y = 1.0 * (rng.random(len(frame)) < expit(eta))
    codes = np.log1p(rng.poisson(np.exp(-1 + 2.5 * y + 0.4 * frame.x7)))
    return frame.assign(y=y.where(frame.y.notna()), codes=codes), {"site_intercepts": True}


WIDE = {"x": 300, "rows": 8000}
WEAK = tuple(0.12 * np.random.default_rng(0).normal(size=100) * (np.arange(100) != 6))
NET = {"options": {"select": "elastic-net"}, "effects": WEAK}
REGIMES = {
    name: partial(study, **settings)
    for name, settings in {
        "Good": {},
        "Fair": {"quality": 1.5},
        "Useless": {"quality": 0.0},
        "Misleading": {"quality": MISLEADING},
        "Good, uneven": {"shares": UNEVEN},
        "Useless, uneven": {"quality": 0.0, "shares": UNEVEN},
        "Misleading, uneven": {"quality": MISLEADING, "shares": UNEVEN},
        "Good only where most is labelled": {"quality": (3, 0, 0, 0, 0), "shares": UNEVEN},
        "Good, chosen by code": {"by_code": True},
        "Useless, chosen by code": {"quality": 0.0, "by_code": True},
        "Good, 200 labels": {"shares": FEW},
        "Useless, 200 labels": {"quality": 0.0, "shares": FEW},
        "Misleading, 200 labels": {"quality": MISLEADING, "shares": FEW},
        "Linear, good": {"loss": "linear"},
        "Linear, useless, 200 labels": {"loss": "linear", "quality": 0.0, "shares": FEW},
        "Counts, good": {"loss": "poisson"},
        "Counts, useless, uneven": {"loss": "poisson", "quality": 0.0, "shares": UNEVEN},
        "62 fair proxies with gaps": {"quality": 1.5, "alter": many_proxies},
        "Site intercepts": {"alter": baselines, "shares": UNEVEN},
        "Clusters": {"rows": 3000, "alter": visits, "shares": (0.12,) * 5},
        "Weights": {"alter": sampled},
        "An outcome in 3%": {"intercept": -3.9},
        "Rare codes": {"columns": rare_codes, "effects": (0.6, -0.5, 0.4, 0.8, -0.8)},
        "GUSTO's 19 columns": {"columns": partial(resampled, "gusto", 19)},
        "Crime's 99 columns": {"columns": partial(resampled, "crime", 99), "loss": "linear"},
        "300 terms, good": WIDE,
        "300 terms, useless, uneven": WIDE | {"quality": 0.0, "shares": UNEVEN},
        "300 terms, misleading": WIDE | {"quality": MISLEADING},
        "300 terms, good, 200 labels": WIDE | {"shares": (0.025,) * 5},
        "300 terms, net": WIDE | NET,
        "100 terms, net, strong effects": WIDE | {"x": 100, "options": NET["options"]},
        "300 terms, net, 1,100 rows": WIDE | NET | {"rows": 1100, "shares": (0.4,) * 5},
    }.items()
}


def run(regime, seed, folder):
    frame, truth, options = REGIMES[regime](np.random.default_rng(seed), folder)
    with warnings.catch_warnings(action="ignore"):
        result = dissd.fit(frame, site_column="site", **options)
    record, truth = result.to_dict(), pd.Series(truth)[1:]
    if not result.valid:
        return {"regime": regime, "seed": seed}
    table = pd.DataFrame(record["terms"]).set_index("name").loc[truth.index].dropna(subset="se")
    truth = truth[table.index]
    covers, alone = (
        (table[f"ci_low{end}"] <= truth) & (truth <= table[f"ci_high{end}"])
        for end in ("", "_labelled_only")
    )
    widths = [(table[f"ci_high{end}"] - table[f"ci_low{end}"]) for end in ("", "_labelled_only")]
    return {
        "regime": regime,
        "seed": seed,
        "Zeros": covers[truth == 0].mean(),
        "Effects": covers[truth != 0].mean(),
        "Effects, labels alone": alone[truth != 0].mean(),
        "False find": float((table.p_adjusted[truth == 0] < 0.05).any()),
        "Warned": float(any(notice["code"] == "chosen_labels" for notice in record["notices"])),
        "width": (widths[0] / widths[1]).mean(),
        "errors": [
            ((table[f"estimate{end}"] - truth) ** 2).mean() for end in ("", "_labelled_only")
        ],
        "rounds": result.rounds,
    }


def summary(results):
    rows = []
    for regime, every in pd.DataFrame(results).groupby("regime", sort=False):
        runs = every.dropna(subset="width")
        shares = runs[["Zeros", "Effects", "Effects, labels alone", "False find", "Warned"]].mean()
        errors = np.sqrt(np.mean(runs.errors.tolist(), axis=0))
        rows.append(
            {
                "Regime": regime,
                "Runs": f"{len(runs)}" + f" of {len(every)}" * (len(runs) < len(every)),
                **{key: f"{100 * share:.1f}" for key, share in shares.items()},
                "Width": f"{runs.width.mean():.2f}",
                "Error": f"{errors[0] / errors[1]:.2f}",
                "Exchanges": f"{runs.rounds.median():.0f} ({runs.rounds.max():.0f})",
            }
        )
    return markdown(rows)


if __name__ == "__main__":
    study_command("proxies", REGIMES, run, summary)
