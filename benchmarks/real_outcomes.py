"""Held-out loss on real outcomes, against `cv.glmnet`: `python -m benchmarks.real_outcomes FOLDER`.

Each table is split at random: three quarters go to five sites, and the rest judge both fits, which
get the same columns. It needs R with glmnet, and resumes from its results file.
"""

import argparse
import json
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import dissd
from benchmarks.calibration.runner import read_results
from benchmarks.calibration.summary import markdown
from dissd.families import FAMILIES, Widths

MOST_ROWS = 8000
# The files, the outcome, the loss, and the columns that are sites, identifiers or other outcomes.
TABLES = {
    "attrition": ("wide/attrition.csv", "Attrition", "logistic", ""),
    "biopsies": ("wide/biopsies.csv", "y", "logistic", ""),
    "cells": ("wide/cells.csv", "class", "logistic", ""),
    "credit_card": ("wide/credit_card.csv", "card", "logistic", ""),
    "meats": ("wide/meats.csv", "fat", "linear", ""),
    "riboflavin": ("riboflavin.csv", "y", "linear", ""),
    "crime": ("crime.csv", "ViolentCrimesPerPop", "linear", "state"),
    "ames": ("ames.csv", "SalePrice", "linear", "Order,PID"),
    "gusto": ("gusto.csv", "day30", "logistic", "regl,grpl,grps,sho,ant,tpa"),
    "ist": ("ist.csv", "dead_or_dependent", "logistic", "COUNTRY,HOSPNUM"),
    "heart": ("heart/*.csv", "disease", "logistic", ""),
    "cnsim": ("cnsim/*.csv", "DIS_DIAB", "logistic", ""),
    "indo_rct": ("indo_rct.csv", "outcome", "logistic", "id,site,status,bleed"),
    "medpar": ("medpar.csv", "los", "poisson", "provnum,died,type1,type2,type3"),
    "nhefs": ("nhefs.csv", "death", "logistic", "site"),
    "nwtco": ("nwtco.csv", "relapse", "logistic", "site,days,subcohort"),
    "rhc": ("rhc.csv", "died", "logistic", "site,days"),
    "support": ("support.csv", "hospdead", "logistic", "death,days"),
    "cgd": ("cgd.csv", "status", "logistic", "id,center,tstart,tstop"),
    "mgus2": ("mgus2.csv", "hgb", "linear", "site,months,status"),
    "lung": ("lung.csv", "died", "cox:time", "inst"),
    "brca": ("brca.csv", "died", "cox:days", "region,fold"),
}
GLMNET = """
suppressMessages(library(glmnet)); a <- commandArgs(TRUE); d <- as.matrix(read.csv(a[1]))
y <- if (a[2] == "cox") survival::Surv(d[, 2] + 1e-6, d[, 1]) else d[, 1]
set.seed(1); fit <- suppressWarnings(cv.glmnet(d[, -(1:2)], y, family = a[2], nfolds = 5))
cat(sprintf("%.12g", as.numeric(coef(fit, s = "lambda.min"))))
"""
R_FAMILIES = {"linear": "gaussian", "logistic": "binomial", "poisson": "poisson", "cox": "cox"}


def columns(name, folder):
    """The complete rows as numbers. A column that is a fifth empty is left out."""
    pattern, outcome, loss, others = TABLES[name]
    files = sorted(Path(folder).glob(pattern))
    frame = pd.concat(pd.read_csv(f, keep_default_na=False, na_values=[""]) for f in files)
    frame = frame.drop(columns=filter(None, others.split(",")))
    frame = frame.loc[:, frame.isna().mean() < 0.2].dropna()
    frame = frame.sample(min(len(frame), MOST_ROWS), random_state=0)
    loss, _, time = loss.partition(":")
    y, times = frame.pop(outcome), frame.pop(time) if time else np.zeros(len(frame))
    y = y == y.max() if loss == "logistic" else np.log(y) if name == "ames" else y
    x = pd.get_dummies(frame, drop_first=True)
    return *(np.asarray(part, float) for part in (x, y, times)), loss


def held_out_loss(loss, eta, y, times):
    if loss != "cox":
        return float(FAMILIES[loss].loss(Widths()).value(eta, y).mean())
    at_risk = (times >= times[y == 1, None]) @ np.exp(eta - eta.max())
    return float(np.mean(np.log(at_risk) - (eta - eta.max())[y == 1]))


def glmnet(loss, x, y, times):
    with tempfile.TemporaryDirectory() as folder:
        pd.DataFrame(np.column_stack([y, times, x])).to_csv(
            path := Path(folder, "rows.csv"), index=False
        )
        said = subprocess.check_output(
            ["Rscript", "-e", GLMNET.strip().replace("\n", ";"), path, R_FAMILIES[loss]], text=True
        )
    return np.array(said.split(), float)


def run(name, seed, folder):
    x, y, times, loss = columns(name, folder)
    order = np.random.default_rng(seed).permutation(len(y))
    test, train = np.split(order, [len(y) // 4])
    rows, more = (
        (np.column_stack([x, times]), {"time": f"x{x.shape[1]}"}) if loss == "cox" else (x, {})
    )
    sites = [(rows[train[k::5]], y[train[k::5]]) for k in range(5)]

    def judged(beta):
        eta = x[test] @ beta[-x.shape[1] :] + (beta[0] if loss != "cox" else 0)
        return held_out_loss(loss, eta, y[test], times[test])

    found = {"table": name, "seed": seed, "shape": x.shape}
    found["glmnet"] = judged(glmnet(loss, x[train], y[train], times[train]))
    for select in ("elastic-net", "auto"):
        with warnings.catch_warnings(action="ignore"):
            result = dissd.fit(sites, loss=loss, select=select, **more)
        found[select] = {
            "loss": judged(result.coefficients) if result.valid else None,
            "rounds": result.rounds,
            "model": result.settings["select"] if result.valid else result.status,
        }
    return found


def summary(results):
    rows = []
    for name in dict.fromkeys(result["table"] for result in results):
        runs = [result for result in results if result["table"] == name]
        row = {"Table": name, "Rows, terms": "{:,}, {:,}".format(*runs[0]["shape"])}
        for select in ("elastic-net", "auto"):
            losses = np.array([[run[select]["loss"], run["glmnet"]] for run in runs], float).sum(
                axis=0
            )
            row[select] = f"{losses[0] / losses[1]:.3f}"
            row[f"Exchanges ({select})"] = str(max(run[select]["rounds"] for run in runs))
        rows.append(row | {"auto chose": ", ".join(sorted({run["auto"]["model"] for run in runs}))})
    medians = {
        s: f"{np.median([float(row[s]) for row in rows]):.3f}" for s in ("elastic-net", "auto")
    }
    return markdown([*rows, dict.fromkeys(rows[0], "") | {"Table": "Median"} | medians])


def main():
    parser = argparse.ArgumentParser("python -m benchmarks.real_outcomes")
    parser.add_argument("folder")
    parser.add_argument("--tables", nargs="+", default=list(TABLES))
    parser.add_argument("--seeds", nargs="+", type=int, default=[10_000, 10_001, 10_002])
    parser.add_argument("--out", type=Path, default=Path("real_outcomes.jsonl"))
    arguments = parser.parse_args()
    done = {(result["table"], result["seed"]) for result in read_results(arguments.out)}
    with threadpool_limits(1), arguments.out.open("a") as file:
        for seed in arguments.seeds:
            for name in (name for name in arguments.tables if (name, seed) not in done):
                print(json.dumps(run(name, seed, arguments.folder)), file=file, flush=True)
    print(summary(read_results(arguments.out)))


if __name__ == "__main__":
    main()
