"""The studies behind `dissd demo`, and behind `flwr run` without files."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dissd.data.synthetic import chart_study, paper_study
from dissd.support.errors import InputError
from dissd.support.types import Floats, Json

_DIABETES_SITES = 4


@dataclass(frozen=True)
class Demo:
    title: str
    sites: dict[str, Any]
    options: Json
    unlabelled: Floats | None = None
    truth: dict[str, float] | None = None


def load_demo(name: str) -> Demo:
    demos = {"paper": _paper, "diabetes": _diabetes, "proxies": _proxies}
    if name not in demos:
        raise InputError(f"there is no demo '{name}'; choose {', '.join(demos)}")
    return demos[name]()


def _paper() -> Demo:
    study = paper_study("huber")
    return Demo(
        "The paper's setting: 20 simulated sites of 100 rows, 450 unlabelled rows, 500 variables "
        "of which 10 matter, and noise with 10% outliers.",
        {f"site{number:02}": site for number, site in enumerate(study.sites)},
        {"loss": "huber"},
        study.unlabelled,
        {"Intercept": 0.0} | {f"x{k}": float(value) for k, value in enumerate(study.truth)},
    )


def _diabetes() -> Demo:
    from sklearn.datasets import load_diabetes

    names = {"s1": "cholesterol", "s2": "ldl", "s3": "hdl", "s4": "cholesterol_to_hdl"}
    names |= {"s5": "log_triglycerides", "s6": "glucose", "target": "progression"}
    frame = load_diabetes(as_frame=True, scaled=False).frame.rename(columns=names)
    return Demo(
        "Diabetes progression after one year in 442 real patients (Efron, Hastie, Johnstone and "
        f"Tibshirani 2004), dealt into {_DIABETES_SITES} sites.",
        {f"site{k}": frame.iloc[k::_DIABETES_SITES] for k in range(_DIABETES_SITES)},
        {"loss": "linear", "outcome": "progression"},
    )


def _proxies() -> Demo:
    charts = chart_study(np.random.default_rng(0))
    return Demo(
        "Few chart reviews: 10,000 simulated patients at 5 sites, 8% of them labelled. Codes and "
        "notes stand in for the outcome, and codes also follow x7, which has no effect.",
        {str(site): rows.drop(columns="site") for site, rows in charts.frame.groupby("site")},
        {"loss": "logistic", "formula": charts.formula, "proxy": ["codes", "notes"]},
        truth=charts.truth,
    )
