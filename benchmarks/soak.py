"""Run standing sites through 200 studies, with random kills, silent links and new exports.

    python -m benchmarks.soak [--studies 200] [--first 0] [--sites 20] [--log soak.jsonl]

Every study must end in the local answers for one edition of the tables, or in a time-out that names
the site that was kept away, and no site's folder may ever hold a masking key or a residual. A
study's faults follow from its number, and the same command goes on from the end of its `--log`.
"""

import argparse
import json
import os
import random
import sys
import tempfile
import time
import tomllib
from collections import Counter
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import psutil
import tomli_w

import dissd
from benchmarks.forking import Command, free_port
from benchmarks.relay import Relay
from benchmarks.spying import hurry, note_draws_secret, note_secrets, noted_secrets, residue
from dissd.client.site import Site
from dissd.data.synthetic import paper_covariates, paper_outcome

ROWS, TERMS = 300, 12
LOSSES = ("linear", "huber", "median", "logistic", "poisson")
USUAL_TIMEOUT, SHORT_TIMEOUT, HANG_SECONDS = 120, 4, 300


def rewrite(path, change):
    values = tomllib.loads(path.read_text())
    change(values)
    path.write_text(tomli_w.dumps(values))


def prepare_site(notes):
    hurry()
    note_secrets(notes)
    note_draws_secret(notes.with_suffix(".draws"))


class Soak:
    def __init__(self, folder, sites):
        rng, names = np.random.default_rng(10_000), [f"x{k}" for k in range(TERMS)]
        x = paper_covariates(rng, sites * ROWS, TERMS)
        eta = x[:, :4] @ [0.4, -0.3, 0.2, 0.1]
        outcomes = {loss: paper_outcome(rng, eta, loss) for loss in LOSSES}
        outcomes |= {
            "time": rng.exponential(np.exp(-eta)) + 0.01,
            "count": rng.poisson(np.exp(eta) * rng.gamma(2, 0.5, len(x))),
            "treated": 1 * (rng.logistic(size=len(x)) < x[:, 0]),
            "reviewed": np.where(rng.random(len(x)) < 0.4, outcomes["linear"], np.nan),
            "cause": rng.choice(["censored", "relapse", "died"], len(x), p=[0.3, 0.45, 0.25]),
            "lab": np.where(rng.random(len(x)) < 0.25, np.nan, x[:, 0] + rng.normal(size=len(x))),
            "guess": outcomes["linear"] + rng.normal(0, 0.5, len(x)),
        }
        frame = pd.DataFrame(x, columns=names).assign(**outcomes).round(5)
        self.tables = {f"site{number:02}": frame[number::sites] for number in range(sites)}
        files = [folder / f"{name}.csv" for name in self.tables]
        for path, table in zip(files, self.tables.values(), strict=True):
            table.to_csv(path, index=False)
        self.folder, self.study = folder, folder / "study" / "study.toml"
        self.started, self.counts, self.largest_gap = [], Counter(), 0.0
        self.relay = Relay(port := free_port())
        model = ("--outcome", "linear", "--port", port)
        if self.start("scaffold", self.study.parent, *files, *model).wait():
            sys.exit(self.started[-1].stderr)

        def stand(values):
            values["coordinator"] = f"127.0.0.1:{self.relay.port}"
            values["policy"] |= {"budget": 100_000, "allow": ["estimates"]}

        for path in self.study.parent.glob("sites/*/site.toml"):
            rewrite(path, stand)
        self.secrets = {name: [] for name in self.tables}
        self.sites = {name: self.join(name) for name in self.tables}

    def start(self, *arguments, prepare=hurry):
        log = self.folder / f"log{len(self.started)}"
        self.started.append(Command(log, *arguments, prepare=prepare))
        return self.started[-1]

    def home(self, name):
        return self.study.parent / "sites" / name

    def join(self, name):
        prepare = partial(prepare_site, self.folder / f"{name}.secrets")
        return self.start("join", self.home(name) / "site.toml", "--stay", prepare=prepare)

    def export(self, name, rng):
        """The site's table loses a patient and counts another twice, and the site restarts."""
        rows = list(range(ROWS))
        rows[rng.randrange(ROWS)] = rng.randrange(ROWS)
        self.editions.append(self.tables)
        self.tables = self.tables | {name: self.tables[name].iloc[[*rows[1:], rows[0]]]}
        self.tables[name].to_csv(draft := self.folder / "draft", index=False)
        draft.replace(self.folder / f"{name}.csv")
        self.sites[name].kill()
        self.sites[name] = self.join(name)

    def serve(self, models, timeout):
        def change(values):
            single = len(models) == 1
            values["model"], values["analyses"] = (models["a0"], {}) if single else ({}, models)
            values["timeout"] = timeout

        rewrite(self.study, change)
        return self.start("serve", self.study, "--json")

    def run_study(self, number):
        rng, models = random.Random(number), {}
        self.counts, self.largest_gap = Counter(), 0.0
        self.editions = []
        for k in range(rng.choice([1, 1, 1, 2, 3])):
            models[f"a{k}"] = analysis(number + 3 * k, rng)
        kinds = ["site", "site", "coordinator", "link", "export"]
        faults = [rng.choice(kinds) for _ in range(rng.randint(1, 3))]
        absentee = rng.choice(sorted(self.sites)) if rng.random() < 0.1 else None
        if absentee:
            self.sites[absentee].kill()
            coordinator = self.serve(models, SHORT_TIMEOUT)
            if coordinator.wait(HANG_SECONDS) != 4 or f"'{absentee}'" not in error_of(coordinator):
                return f"no clear fault for the absent {absentee}: {error_of(coordinator)}"
            self.counts["time-outs that named the absent site"] += 1
            self.sites[absentee] = self.join(absentee)
        coordinator = self.serve(models, USUAL_TIMEOUT)
        for fault in faults:
            wait_for_rounds(coordinator, rng.randint(1, 3 * len(models)))
            time.sleep(rng.uniform(0, 0.03))
            if coordinator.status is not None:
                break
            if fault == "coordinator":
                coordinator.kill()
                coordinator = self.serve(models, USUAL_TIMEOUT)
                self.counts["coordinators killed"] += 1
            if fault == "export" and not self.editions:
                self.export(rng.choice(sorted(self.sites)), rng)
                self.counts["new exports in mid-study"] += 1
            if fault == "link":
                some = partial(random.Random(number).sample, k=1)
                self.counts["links silenced"] += self.relay.forget(
                    lambda live, f=some: live and f(live)
                )
            for name in rng.sample(sorted(self.sites), rng.randint(1, 2) * (fault == "site")):
                self.sites[name].kill()
                self.sites[name] = self.join(name)
                self.counts["sites killed"] += 1
        return self.judge(coordinator, models) or self.search(models)

    def judge(self, coordinator, models):
        status = coordinator.wait(HANG_SECONDS)
        if status == 2 and self.editions and "changed during the run" in error_of(coordinator):
            self.counts["runs that a new export ended, and that were run again"] += 1
            coordinator, self.editions = self.serve(models, USUAL_TIMEOUT), []
            status = coordinator.wait(HANG_SECONDS)
        if status != 0:
            coordinator.kill()
            return "it hung" if status is None else f"exit {status}: {error_of(coordinator)}"
        printed = json.loads(coordinator.stdout)
        records = {"a0": printed} if len(models) == 1 else printed["analyses"]
        with mock.patch("dissd.launch.site_payload.Site", self.local_site):
            self.largest_gap = min(
                max(gap_of(records[name], model, tables) for name, model in models.items())
                for tables in (self.tables, *self.editions)
            )
        if not self.largest_gap < 1e-8:
            return f"a wrong answer, {self.largest_gap:.1e} from the local one"
        self.counts["analyses with the right answer"] += len(models)
        for name, site in self.sites.items():
            if site.status is not None:
                return f"{name} stopped by itself: {error_of(site)}"
        return None

    def local_site(self, name, table):
        """With the standing site's secret, so that both draw the same folds and imputations."""
        return Site(name, table, bytes.fromhex((self.folder / f"{name}.draws").read_text()))

    def search(self, models):
        """Look for this study's secrets in the ledgers. `close` looks in every file."""
        has_residuals = any(model.get("kind") != "describe" for model in models.values())
        for name in self.sites:
            secrets = noted_secrets(notes := self.folder / f"{name}.secrets")
            notes.unlink(missing_ok=True)
            if len(secrets) < 1 + has_residuals:
                return f"{name} noted no secret to search for"
            self.secrets[name] += secrets[:2]
            if found := residue(self.home(name).glob("state/ledger*"), secrets):
                return f"residue in {found[0]}"
        return None

    def close(self):
        """End the sites. Returns what is wrong with their folders, and any stray process."""
        for site in self.sites.values():
            site.kill()
        audits = [self.start("audit", p) for p in self.study.parent.glob("sites/*/site.toml")]
        problems = [error_of(audit) for audit in audits if audit.wait()]
        self.relay.close()
        for name, secrets in self.secrets.items():
            problems += [f"residue in {p}" for p in residue(self.home(name).rglob("*"), secrets)]
        # This process's own children are Python's fork server and resource tracker.
        helpers = psutil.Process().children()
        strays = [process for helper in helpers for process in helper.children(recursive=True)]
        for stray in strays:
            stray.kill()
        return problems + [f"a stray process, {stray.pid}" for stray in strays]


def analysis(number, rng):
    names = [f"x{k}" for k in range(rng.randint(4, TERMS))]
    terms = " + ".join(names)
    choices = [
        *(
            {"formula": f"{loss} ~ {terms}", "loss": loss, "site_intercepts": rng.random() < 0.3}
            for loss in LOSSES
        ),
        {"formula": f"Surv(time, logistic) ~ {terms}", "loss": "cox"},
        {"formula": f"count ~ {terms}", "loss": "negative-binomial"},
        {"formula": f"logistic ~ {terms}", "loss": "logistic", "random_intercepts": True},
        {"formula": f"reviewed ~ {terms}", "proxy": ["guess"]},
        {"formula": f"logistic ~ {terms}", "loss": "logistic", "select": "elastic-net"},
        {"formula": f"linear ~ lab + {terms}", "impute": 3},
        {"formula": f"logistic ~ {terms}", "loss": "logistic", "validate": True},
        {
            "formula": f"Surv(time, cause) ~ {terms}",
            "loss": "cox",
            "competing": "fine-gray",
            "event": "relapse",
        },
        {"kind": "describe", "columns": names, "by": "treated"},
        {
            "kind": "compare",
            "formula": f"logistic ~ {terms}",
            "loss": "logistic",
            "treatment": "treated",
            "unblind": True,
        },
    ]
    return choices[number % len(choices)]


def gap_of(record, model, tables):
    """From the local answer: in standard errors for a fit, and otherwise in its own units."""
    options = {key: value for key, value in model.items() if key != "kind"}
    if model.get("kind") == "describe":
        found, local = dissd.TableOne(record).table, dissd.describe(tables, **options).table
    elif model.get("kind") == "compare":
        found, local = dissd.Comparison(record).effects, dissd.compare(tables, **options).effects
    else:
        found = dissd.Result(record).table.dropna(subset="estimate")[["estimate", "se"]]
        result = dissd.fit(tables, **options)
        local = result.table.loc[found.index]
        if len(found) < model["formula"].count("x"):
            return np.inf
        found, local = (table[["estimate", "se"]].div(local.se, axis=0) for table in (found, local))
        found, local = (
            pd.concat([table, validated(own)], ignore_index=True)
            for table, own in ((found, record), (local, result.to_dict()))
        )
    found, local = (table.select_dtypes("number").astype(float) for table in (found, local))
    if found.empty or not found.isna().equals(local.isna()):
        return np.inf
    return float(np.nanmax((found - local).abs().to_numpy()))


def validated(record):
    """Without the AUC between sites, whose bins a policy widens."""
    figures = pd.json_normalize(record.get("validation", []))
    return figures.drop(columns=["auc", "auc_low", "auc_high"], errors="ignore")


def wait_for_rounds(coordinator, more):
    wanted, deadline = coordinator.stderr.count("round ") + more, time.monotonic() + HANG_SECONDS
    while coordinator.status is None and time.monotonic() < deadline:
        if coordinator.stderr.count("round ") >= wanted:
            return
        time.sleep(0.01)


def error_of(command):
    return (command.stderr.strip().splitlines() or [""])[-1]


def main():
    parser = argparse.ArgumentParser("python -m benchmarks.soak", description=__doc__)
    parser.add_argument("--studies", type=int, default=200)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--sites", type=int, default=20)
    parser.add_argument("--log", type=Path, default=Path(os.devnull))
    arguments, problems, start = parser.parse_args(), [], time.monotonic()
    lines = arguments.log.read_text().splitlines() if arguments.log.exists() else []
    done = [json.loads(line) for line in lines]
    with tempfile.TemporaryDirectory() as folder, arguments.log.open("a") as log:
        soak = Soak(Path(folder), arguments.sites)
        try:
            for number in range(arguments.first + len(done), arguments.studies):
                problem = soak.run_study(number)
                print(f"study {number}: {problem or 'right'}", flush=True)
                done.append({"problem": problem, "gap": soak.largest_gap, "counts": soak.counts})
                print(json.dumps(done[-1]), file=log, flush=True)
                if problem:
                    break
        finally:
            problems += soak.close()
    problems += [study["problem"] for study in done if study["problem"]]
    print(f"{sum(not study['problem'] for study in done):5} studies with the right answer")
    for what, count in sum((Counter(study["counts"]) for study in done), Counter()).items():
        print(f"{count:5} {what}")
    gap = max(study["gap"] for study in done)
    print(f"largest difference from the local answer: {gap:.1e}")
    print(f"{len(problems)} problems in {time.monotonic() - start:.0f} s", *problems, sep="\n")
    sys.exit(bool(problems))


if __name__ == "__main__":
    main()
