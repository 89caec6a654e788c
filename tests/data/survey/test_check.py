"""Codebooks, and the commands that draft one and check files against it."""

import json

import numpy as np
import pandas as pd
import pytest
import typer
from helpers import FIXTURES
from typer.testing import CliRunner

from dissd.cli.analysis import check, codebook
from dissd.data.read.options import Reading
from dissd.data.read.sources import as_table, read_table
from dissd.data.survey.check import check_sites, check_table
from dissd.data.tables.codebook import Codebook, load_codebook
from dissd.support.errors import InputError

FIXTURE = FIXTURES / "codebook-1.toml"
HEADER = "patient,age,blood pressure,sex,died\n"


def run(module, *arguments):
    app = typer.Typer()
    app.command()(module.command)
    return CliRunner().invoke(app, list(map(str, arguments)))


def test_a_codebook_of_format_1_rules_the_reading_and_the_design(read, study):
    book = load_codebook(FIXTURE)
    assert Codebook.from_json(json.loads(json.dumps(book.to_json()))) == book
    rows = "1,50,120,F,yes\n2,999,130,M,no\n3,Unknown,125,m,no\n4,60,0,M,no\n5,70,140,male,NO\n"
    for table in (read(HEADER + rows, codebook=book), read(HEADER + rows)):
        agreed = study(table, book, outcome="died", loss="logistic")
        assert agreed.design.terms == ("sex[T.female]", "age", "blood pressure")
        assert agreed.stacked("x").tolist() == [[1, 50, 120], [0, 70, 140]]
        assert agreed.stacked("dropped").tolist() == [2, 1, 0]


def test_columns_outside_a_codebook_are_noted_unless_it_is_partial(read, study):
    values = {"format": 1, "columns": {"y": {}, "x": {}}}
    for partial, terms in [(False, ("x",)), (True, ("x", "z"))]:
        book = Codebook.from_json(values | {"partial": partial})
        table = read("y,x,z\n1,2,3\n", codebook=book)
        assert study(table, book, outcome="y").design.terms == terms
        assert ("'z'" in "".join(table.notes)) != partial


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[columns.a]", "format = 1"),
        ("format = 2", "upgrade"),
        ("format = 1\n[columns.a", "not valid TOML"),
        ("format = 1\ncolumns.a = 3", "column 'a': it must be a table"),
        ("format = 1\ncolumns.a.level = []", "did you mean 'levels'"),
        ("format = 1\ncolumns.a.type = 'factor'", "one of number, category"),
        ("format = 1\ncolumns.a = { min = 2, max = 1 }", "above"),
        ("format = 1\ncolumns.a.min = nan", "finite"),
        ("format = 1\ncolumns.a.levels = ['u', 'u']", "twice"),
        ("format = 1\ncolumns.a = { levels = ['u'], reference = 'v' }", "not a level"),
        ("format = 1\ncolumns.a = { levels = ['u'], missing = ['U'] }", "both"),
    ],
)
def test_a_faulty_codebook_gets_a_clear_message(tmp_path, text, message):
    (tmp_path / "book.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        load_codebook(tmp_path / "book.toml")


def test_check_counts_what_is_missing_out_of_range_and_unmatched(read):
    book = load_codebook(FIXTURE)
    text = "age,sex,died\n50,F,yes\n999,X,no\n7,X,\n150,M,no\n"
    report = check_table(read(text, codebook=book), book)
    found = {name: (c.missing, c.out_of_range, c.unmatched) for name, c in report.columns.items()}
    assert found == {"age": (1, 2, 0), "sex": (0, 0, 2), "died": (1, 0, 0)}
    absent, outside, unmatched = report.problems
    assert "'blood pressure' is absent" in absent
    assert "'7' in line 4" in outside
    assert "'X' in 2 rows" in unmatched


def sample(seed, rows=60):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "glucose": rng.lognormal(1.8, 0.3, rows).round(1),
            "weight": rng.normal(75 + seed, 14, rows).round(),
            "change": rng.normal(0, 1, rows),
            "crp": rng.lognormal(1, 1, rows),
            "sex": rng.choice(["f", "m"], rows),
        }
    )


def test_check_is_quiet_about_sites_that_agree():
    for rows in (12, 60):
        study = check_sites({str(k): as_table(sample(k, rows)) for k in range(12)})
        assert (study.problem_count, study.remarks) == (0, [])


@pytest.mark.parametrize(("name", "factor"), [("glucose", 18), ("weight", 2.2), ("change", 10)])
def test_check_notices_other_units(name, factor):
    sites = {site: sample(k) for k, site in enumerate("abc")}
    sites["b"][name] *= factor
    (remark,) = check_sites({site: as_table(f) for site, f in sites.items()}).remarks
    assert f"'{name}' may be in other units at site 'b'" in remark


def test_check_notices_other_codings_and_unlisted_missing_codes():
    other = sample(1).replace({"sex": {"f": "female", "m": "male"}}).drop(columns="crp")
    other.loc[3, "weight"] = 999
    study = check_sites({"a": as_table(sample(0)), "b": as_table(other)})
    assert study.problems == ["column 'crp' is absent at site 'b'"]
    assert "column 'sex' lacks levels" in study.remarks[0]
    assert "'weight', 999 lies far" in study.sites["b"].remarks[0]


def test_the_draft_gives_the_same_model_with_no_exchange(tmp_path, study):
    paths = {site: tmp_path / f"{site}.csv" for site in "ab"}
    sample(0).assign(id=range(60), sex="f").to_csv(paths["a"], index=False)
    sample(1).rename(columns=str.upper).to_csv(paths["b"], index=False, sep=";", decimal=",")
    out = tmp_path / "book.toml"
    assert run(codebook, *paths.values(), "--out", out).exit_code == 0
    book = load_codebook(out)
    tables = {site: read_table(path, Reading(codebook=book)) for site, path in paths.items()}
    drafted, asked = study(tables, book, outcome="crp"), study(paths, outcome="crp")
    assert (drafted.requests, drafted.design.text) == ([], asked.design.text)
    assert run(check, *paths.values(), "--codebook", out).exit_code == 0
    assert run(codebook, *paths.values()).stdout == out.read_text()
    assert "exists" in str(run(codebook, paths["a"], "--out", out).exception)


def test_the_check_command_reports_by_site_and_fails_on_a_problem(tmp_path):
    path = tmp_path / "all.csv"
    path.write_text("site,x,g\n[b]a,1,u\n[b]a,,u\nb,2,u\nb,<3\x1b[2J,v\n")
    shown = run(check, path, "--site-column", "site")
    assert isinstance(shown.exception, InputError)
    assert "site 'b': column 'x' holds numbers mixed with text" in shown.stdout
    assert "[b]a" in shown.stdout
    assert "\x1b[2J" not in shown.stdout
    sites = json.loads(run(check, path, "--site-column", "site", "--json").stdout)["sites"]
    assert (sites["[b]a"]["columns"]["x"]["missing"], sites["b"]["columns"]["x"]["unmatched"]) == (
        1,
        1,
    )
