"""The command line, as a user runs it."""

import json
import subprocess
import sys

import numpy as np
import pytest
from helpers import assert_matches, clinic, pooled_fit, run_dissd

import dissd
from dissd.cli.commands import SECTIONS
from dissd.support import memory

FORMULA = "y ~ age + dose + ward"


def write_sites(folder, frame):
    paths = []
    for site, rows in frame.groupby("site"):
        paths.append(folder / f"{site}.csv")
        rows.drop(columns="site").to_csv(paths[-1], index=False)
    return paths


def error_line(done, status):
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    (line,) = [line for line in done.stderr.splitlines() if line.startswith("error:")]
    return line


def test_json_is_all_of_standard_output(tmp_path):
    frame = clinic("logistic")
    files = write_sites(tmp_path, frame)
    done = run_dissd("fit", *files, "--outcome", "y", "--loss", "logistic", "--se", "hc0", "--json")
    record = json.loads(done.stdout)
    assert (done.returncode, record["format"], record["status"]) == (0, 1, "converged")
    assert [site["name"] for site in record["sites"]] == ["north", "south", "west"]
    assert record["rounds"] == done.stderr.count("round ")
    assert_matches(dissd.Result(record).table, pooled_fit(frame, FORMULA, "logistic"))


def test_switches_reach_the_fit(tmp_path):
    clinic().to_csv(tmp_path / "all.csv", index=False)
    options = ["--no-intercept", "--by-site", "--keep", "ward", "--select", "sparse", "--json"]
    done = run_dissd(
        "fit", tmp_path / "all.csv", "--site-column", "site", "--outcome", "y", *options
    )
    settings = json.loads(done.stdout)["settings"]
    assert (settings["intercept"], settings["by_site"], settings["keep"]) == (False, True, ["ward"])


def test_the_paper_demo_shows_the_truth():
    done = run_dissd("demo")
    assert done.returncode == 0
    assert "truth" in done.stdout.lower()
    assert all(f"x{k} " in done.stdout for k in range(9))


def test_the_diabetes_demo_is_least_squares():
    from sklearn.datasets import load_diabetes

    x, y = load_diabetes(return_X_y=True, scaled=False)
    expected = np.linalg.lstsq(np.column_stack([np.ones(len(y)), x]), y)[0]
    terms = json.loads(run_dissd("demo", "diabetes", "--json").stdout)["terms"]
    assert [term["estimate"] for term in terms] == pytest.approx(expected)


def test_a_missing_file(tmp_path):
    assert "nowhere.csv" in error_line(
        run_dissd("fit", tmp_path / "nowhere.csv", "--outcome", "y"), 2
    )


@pytest.mark.parametrize(
    ("column", "value", "words"),
    [
        ("dose", "inf", ["'west'", "'dose'", "infinite"]),
        ("dose", "<0.5", ["'dose'", "<0.5"]),
        ("y", "high", ["'y'"]),
    ],
)
def test_a_bad_cell(tmp_path, column, value, words):
    frame = clinic().astype({column: object})
    frame.loc[frame.index[frame.site == "west"][0], column] = value
    line = error_line(run_dissd("fit", *write_sites(tmp_path, frame), "--outcome", "y"), 2)
    assert "west" in line
    assert all(word.strip("'") in line for word in words)


def test_a_column_that_one_site_lacks(tmp_path):
    files = write_sites(tmp_path, clinic())
    clinic().drop(columns=["site", "dose"]).to_csv(files[1], index=False)
    line = error_line(run_dissd("fit", *files, "--formula", FORMULA), 2)
    assert "'dose'" in line
    assert "'south'" in line


def test_a_formula_cannot_run_code(tmp_path):
    marker = tmp_path / "marker"
    formula = f"y ~ age + I(open('{marker}', 'w').write('x'))"
    error_line(run_dissd("fit", *write_sites(tmp_path, clinic()), "--formula", formula), 2)
    assert not marker.exists()


def test_no_valid_answer_exits_3(tmp_path):
    frame = clinic().assign(y=lambda f: 1 * (f.age > 60))
    done = run_dissd(
        "fit", *write_sites(tmp_path, frame), "--outcome", "y", "--loss", "logistic", "--json"
    )
    assert "'age'" in error_line(done, 3)
    assert json.loads(done.stdout)["status"] == "separated"


def test_two_files_with_one_name(tmp_path):
    (tmp_path / "other").mkdir()
    files = write_sites(tmp_path, clinic()) + write_sites(tmp_path / "other", clinic())
    with pytest.raises(dissd.InputError, match="'north'"):
        dissd.fit(files, outcome="y")


def test_an_error_cannot_drive_the_terminal(tmp_path):
    done = run_dissd("fit", *write_sites(tmp_path, clinic()), "--outcome", "[red]\x1b[2Jy")
    assert "[red]\\x1b[2Jy" in error_line(done, 2)


def test_help_lists_every_command_and_imports_nothing_heavy():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "dissd", "--help"],
        capture_output=True,
        text=True,
    )
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"numpy", "pandas", "flwr", "rich.console"}
    assert all(name in done.stdout for section in SECTIONS.values() for name in section)


@pytest.mark.parametrize("name", [name for section in SECTIONS.values() for name in section])
def test_every_command_has_help(name):
    done = run_dissd(name, "--help")
    assert (done.returncode, done.stdout.startswith(f"Usage: dissd {name}")) == (0, True)


def test_a_problem_too_large_for_memory_is_refused_with_the_estimate(monkeypatch):
    monkeypatch.setattr(memory, "free_memory", lambda: 10**8)
    x = np.random.default_rng(0).standard_normal((1200, 1000))
    sites = [(part, part[:, 0]) for part in np.split(x, 60)]
    with pytest.raises(dissd.InputError, match=r"needs about 1.1 GB.*--select sparse"):
        dissd.fit(sites, select="all")


@pytest.mark.parametrize(("chosen", "expected"), [(None, "0"), ("1", "1")])
@pytest.mark.parametrize("imports", ["dissd, flwr", "flwr, dissd"])
def test_flower_telemetry_is_off_unless_the_user_chose(imports, chosen, expected, monkeypatch):
    monkeypatch.delenv("FLWR_TELEMETRY_ENABLED")
    if chosen:
        monkeypatch.setenv("FLWR_TELEMETRY_ENABLED", chosen)
    # Importing sends no event, so nothing leaves even where telemetry is on.
    code = f"import {imports}, flwr.supercore.telemetry as t; print(t.FLWR_TELEMETRY_ENABLED)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout.strip() == expected
