"""The International Stroke Trial's 36 countries, each a process under a newly written policy.

    python -m benchmarks.stroke PATH/TO/ist.csv

It compares the study with statsmodels' fit to the pooled rows.
"""

import json
import sys
import tempfile
from pathlib import Path

import pandas as pd
import statsmodels.formula.api as smf

import dissd
from benchmarks.forking import Command, free_port

MODEL = {
    "formula": "dead_or_dependent ~ AGE + SEX + RSBP + RDELAY + RCONSC + STYPE + RSLEEP + RCT "
    "+ RVISINF + RXASP + RDEF1 + RDEF2 + RDEF3 + RDEF4",
    "loss": "logistic",
    "se": "hc0",
}


def gap_from_pooled(result, frame):
    """The largest difference in an estimate or a standard error, in standard errors."""
    pooled = smf.logit(MODEL["formula"], frame).fit(disp=0, tol=1e-12, cov_type="HC0")
    table = result.table.loc[pooled.params.index]
    assert (len(table), result.n) == (len(result.table), pooled.nobs)
    gaps = pd.concat([table.estimate - pooled.params, table.se - pooled.bse], axis=1)
    return float(abs(gaps.div(pooled.bse, axis=0).to_numpy()).max())


def main(path):
    frame, started = pd.read_csv(path), []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)

        def start(*arguments):
            started.append(Command(folder / f"log{len(started)}", *arguments))
            return started[-1]

        for country, rows in frame.groupby("COUNTRY"):
            rows.to_csv(folder / f"{country}.csv", index=False)
        flags = [f"--{key}={value}" for key, value in MODEL.items()]
        try:
            if start(
                "scaffold", folder / "study", *folder.glob("*.csv"), *flags, "--port", free_port()
            ).wait():
                sys.exit(started[-1].stderr)
            sites = [start("join", site) for site in folder.glob("study/sites/*/site.toml")]
            if start("serve", folder / "study" / "study.toml", "--json").wait(600) != 0:
                sys.exit(started[-1].stderr)
            result = dissd.Result(json.loads(started[-1].stdout))
            ended = sum(site.wait() == 0 for site in sites)
            received = len(list(folder.glob("study/sites/*/state/results/*/result.json")))
        finally:
            for command in started:
                command.kill()
    print(f"{len(sites)} sites, the smallest of {frame.COUNTRY.value_counts().min()} rows")
    print(f"{result.n:,} patients, {len(result.table)} terms, {result.rounds} rounds")
    print(f"{ended} sites exited with 0, and {received} hold the result")
    print(f"{gap_from_pooled(result, frame):.1e} standard errors from the pooled fit")


if __name__ == "__main__":
    main(sys.argv[1])
