"""The journey from untidy files to a report: the tutorial's, and the heart hospitals'."""

import glob
import json
import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import PROJECT, run_dissd

import dissd


def run(line):
    command, _, comment = line.partition("#")
    program, *words = shlex.split(command)
    words = [name for word in words for name in sorted(glob.glob(word)) or [word]]
    start = {"dissd": [sys.executable, "-m", "dissd"], "python": [sys.executable]}[program]
    done = subprocess.run([*start, *words], capture_output=True, text=True, timeout=200)
    assert done.returncode == (int(comment.split()[-1]) if comment else 0), done.stderr
    return " ".join(done.stdout.split())


def follow(page, codebook):
    """Run a page's commands, and find its pieces of output in what they print."""
    for language, block in re.findall(r"```(\w+)\n(.*?)```", page, re.DOTALL):
        if language == "sh":
            shown = run(block.replace("\\\n", ""))
        elif language == "toml":
            Path(codebook).write_text(block)
        else:
            for piece in re.split(r"\n|\.\.\.", block):
                assert " ".join(piece.split()) in shown


def test_the_tutorial_runs_and_shows_what_it_says(tmp_path, monkeypatch):
    shutil.copytree(PROJECT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    follow((PROJECT / "docs/guide/tutorial.md").read_text(encoding="utf-8"), "codebook.toml")

    table = dissd.load("results").table
    names = {"male": "sex[T.male]", "former": "smoking[T.former]", "current": "smoking[T.current]"}
    for name, ratio in runpy.run_path("examples/untidy_sites.py")["ODDS_RATIOS"].items():
        term = table.loc[names.get(name, name)]
        assert abs(term.estimate - np.log(ratio)) < 3 * term.se
    assert "smoking: current vs never" in Path("results/report.html").read_text(encoding="utf-8")
    risks, north = pd.read_csv("risks.csv"), pd.read_csv("sites/north.csv")
    assert risks.patient_id.equals(north.patient_id)
    # With its own intercept, a site's fitted risks add up to its events.
    used = north.dropna().index
    assert risks.prediction[used].sum() == pytest.approx((north.readmitted[used] == "yes").sum())


@pytest.mark.parametrize(
    ("number", "file", "folder", "sections"),
    [
        (1, "ist.csv", "stroke", ["Effect of Aspirin", "Age (years)", "Gaps", "Rubin"]),
        (2, "brca.csv", "breast", ["At risk", "Proportional hazards", "Validation", "Efron"]),
    ],
)
def test_a_worked_example_ends_in_its_report(
    shared_data, tmp_path, monkeypatch, number, file, folder, sections
):
    shutil.copy(shared_data / file, tmp_path)
    monkeypatch.chdir(tmp_path)
    page = (PROJECT / "docs/guide/examples.md").read_text(encoding="utf-8")
    follow(page.split("\n## ")[number], "stroke.toml")
    report = Path(folder, "report.html").read_text(encoding="utf-8")
    assert [words for words in sections if words not in report] == []


def test_the_r_page_runs(tmp_path):
    needs = ["Rscript", "-e", "library(survival); library(jsonlite)"]
    if not shutil.which("Rscript") or subprocess.run(needs, capture_output=True).returncode:
        pytest.skip("R is not installed with survival and jsonlite")
    page = (PROJECT / "docs/guide/r.md").read_text(encoding="utf-8")
    (tmp_path / "page.R").write_text(re.search(r"```r\n(.*?)```", page, re.DOTALL)[1])
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    done = subprocess.run(
        ["Rscript", "page.R"], cwd=tmp_path, env=os.environ | {"PATH": path}, capture_output=True
    )
    assert done.returncode == 0, done.stderr
    assert b"C(sex)[T.2]" in done.stdout


def test_the_python_page_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page, names = (PROJECT / "docs/guide/python.md").read_text(encoding="utf-8"), {}
    for block in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(block, names)
    assert np.flatnonzero(names["model"].coef_).tolist() == [0, 1]
    assert names["scores"].min() > 0.5


def test_the_heart_hospitals_make_the_same_journey(shared_data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    reference = json.loads((shared_data / "references.json").read_text())["models"][
        "heart_logistic"
    ]
    heart = {
        path.stem: pd.read_csv(path, keep_default_na=False, na_values=[""])
        for path in (shared_data / "heart").glob("*.csv")
    }
    heart["cleveland"].to_excel("cleveland.xlsx", index=False, startrow=2)
    heart["hungary"].rename(columns=str.upper).to_csv(
        "hungary.csv", index=False, sep=";", decimal=","
    )
    swiss = heart["switzerland"].iloc[:, ::-1]
    swiss.assign(cp=swiss.cp.str.upper()).to_csv(
        "switzerland.tsv", index=False, sep="\t", na_rep="?", encoding="utf-16"
    )
    heart["va"].to_stata("va.dta", write_index=False)
    files = ["cleveland.xlsx", "hungary.csv", "switzerland.tsv", "va.dta"]

    checked = run_dissd("check", *files)
    assert checked.returncode == 0, checked.stdout
    assert "site 'switzerland': column 'chol' is empty" in checked.stdout
    assert run_dissd("codebook", *files, "--out", "book.toml").returncode == 0
    model = ["--formula", reference["formula"], "--loss", "logistic", "--se", "hc0"]
    fitted = run_dissd("fit", *files, *model, "--codebook", "book.toml", "--out", "results")
    assert fitted.returncode == 0, fitted.stderr

    result, page = dissd.load("results"), Path("results/report.html").read_text(encoding="utf-8")
    used = {site["name"]: site["rows_used"] for site in result.to_dict()["sites"]}
    assert used == reference["n_complete_by_site"]
    found = pd.read_csv("results/coefficients.csv", index_col="name").rename(index=str.lower)
    expected = pd.DataFrame(reference["pooled"]["coefficients"]).set_index("term")
    for name, term in expected.rename(index=str.lower).iterrows():
        assert found.estimate[name] == pytest.approx(term.estimate, abs=1e-6 * term.se_hc0)
        assert found.se[name] == pytest.approx(term.se_hc0, rel=1e-6)
    assert f"<td>{np.exp(expected.estimate['sex[T.male]']):.2f}</td>" in page
