"""A Table 1 on the terminal and in its files, labels and units, and a fit's counts by level."""

import json

import numpy as np
import pandas as pd
import pytest
from auditing import feasible_range, figures
from helpers import FIXTURES, clinic
from typer.testing import CliRunner

import dissd
from benchmarks.hospitals import Hospitals
from dissd import InputError
from dissd.cli import app
from dissd.client.governance.policy import Limits, Policy
from dissd.data.tables.codebook import Codebook, load_codebook

COLUMNS = {
    "y": {"label": "Died"},
    "age": {"label": "Age at admission", "unit": "years"},
    "dose": {"unit": "mg"},
    "ward": {"levels": ["a", "b", "c"], "label": "Ward"},
}
BOOK = {"format": 1, "columns": COLUMNS}
MODEL = {"site_column": "site", "formula": "y ~ age + dose + ward", "loss": "logistic"}


def test_the_command_prints_the_table_and_writes_three_files(tmp_path):
    frame, out = clinic("logistic"), tmp_path / "out"
    frame.to_csv(tmp_path / "all.csv", index=False)
    (tmp_path / "book.toml").write_text(Codebook.from_json(BOOK).to_toml())
    words = ["describe", tmp_path / "all.csv", "--site-column=site", "--by=y", "--out", out]
    done = CliRunner().invoke(app, [*map(str, words), f"--codebook={tmp_path / 'book.toml'}"])
    assert done.exit_code == 0, done.output
    lines = [" ".join(line.split()) for line in done.stdout.splitlines()]
    parts = [frame, frame[frame.y == 0], frame[frame.y == 1]]
    assert "Characteristics of 600 rows at 3 sites, by Died" in lines
    assert (
        "Mean (SD) " + " ".join(f"{f.dose.mean():.2f} ({f.dose.std():.2f})" for f in parts) in lines
    )
    shares = (f"{(f.ward == 'b').sum()} ({(f.ward == 'b').mean():.1%})" for f in parts)
    assert "b " + " ".join(shares) in lines
    for text in (done.stdout, (out / "table1.html").read_text()):
        assert all(label in text for label in ("Age at admission (years)", "dose (mg)", "Ward"))
    stored = pd.read_csv(out / "table1.csv")
    np.testing.assert_allclose(
        stored.iloc[:, 3:], dissd.TableOne.load(out).table.iloc[:, 3:], 1e-13
    )


def test_many_groups_go_on_to_further_tables():
    frame = clinic().assign(region=lambda f: "region " + (f.index % 12).astype(str))
    text = dissd.describe(frame, site_column="site", by="region", columns="age").summary(80)
    assert max(map(len, text.splitlines())) <= 80
    assert all(f"region {k}" in text for k in range(12))
    assert text.count("Median") > 2


def test_names_stay_text(tmp_path):
    hostile = "=1+1<script>\x1b[2J"
    frame = clinic().assign(ward=lambda f: f.ward.replace("a", hostile), copy=lambda f: f.ward)
    book = {"format": 1, "partial": True, "columns": {"age": {"label": hostile, "unit": hostile}}}
    table = dissd.describe(frame, site_column="site", by="ward", codebook=book)
    _, sheet, page = (path.read_text() for path in table.write(tmp_path))
    assert "\x1b" not in repr(table) + sheet + page
    assert "<script" not in page + table._repr_html_()
    assert sheet.count("\"'=1+1") == sheet.count("=1+1") > 0


def test_a_stored_table_opens(tmp_path):
    table = dissd.TableOne.load(FIXTURES / "table-one-1.json")
    assert table.to_dict() == json.loads((FIXTURES / "table-one-1.json").read_text())
    assert figures(table).loc["age", "", ""]["mean"] == pytest.approx(clinic().age.round().mean())
    assert np.isnan(figures(table).loc["ward", "d", ""]["count"])
    assert "Age at admission (years)" in table.write(tmp_path)[-1].read_text()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda r: r.update(format=2), "upgrade dissd"),
        (lambda r: r.pop("kind"), "not a Table 1"),
        (lambda r: r.update(n=0), "damaged"),
        (lambda r: r["groups"].pop(), "damaged"),
        (lambda r: r["columns"][0].update(type="category"), "damaged"),
        (lambda r: r["columns"][1]["overall"].update(mean="high"), "damaged"),
    ],
)
def test_a_damaged_table_is_refused(tmp_path, change, words):
    record = json.loads((FIXTURES / "table-one-1.json").read_text())
    change(record)
    (tmp_path / "table1.json").write_text(json.dumps(record))
    with pytest.raises(InputError, match=words):
        dissd.TableOne.load(tmp_path)


class TestLabels:
    def test_they_change_no_request_and_no_number(self):
        book, sent, records = Codebook.from_json(BOOK), [], []
        for codebook in (book, book.rules()):
            hospitals = Hospitals(clinic("logistic"), **MODEL)
            records.append(hospitals.run(codebook=codebook).to_dict())
            sent.append([r.design for r, _ in hospitals.replies("west", "train.step")])
        assert records[0].pop("captions")["age"] == {"label": "Age at admission", "unit": "years"}
        assert records[0] == records[1]
        assert sent[0] == sent[1] != []

    def test_a_fits_report_uses_them_and_its_terms_keep_their_names(self, tmp_path):
        result = dissd.fit(clinic("logistic"), codebook=BOOK, **MODEL)
        page = result.write(tmp_path)[-1].read_text()
        estimates = page[page.index('id="estimates"') : page.index('id="levels"')]
        assert "Logistic regression of Died" in page
        assert all(name in estimates for name in ("Age at admission (years)", "dose (mg)", "Ward"))
        assert {"age", "ward[T.b]"} < set(result.table.index)

    def test_an_old_codebook_is_its_own_rules(self):
        book = load_codebook(FIXTURES / "codebook-1.toml")
        assert book.rules().to_json() == book.to_json()
        assert book.captions(book.columns) == {}

    @pytest.mark.parametrize("entry", [{"label": ["a"]}, {"unit": {}}, {"label": "a" * 121}])
    def test_a_bad_one_is_named(self, entry):
        with pytest.raises(InputError, match=r"column 'age': '(label|unit)'"):
            Codebook.from_json({"format": 1, "columns": {"age": entry}})


class TestCountsOfAFit:
    @pytest.mark.parametrize("options", [{}, {"weights": "dose"}, {"impute": 3}])
    def test_they_are_the_rows_that_it_used(self, options, tmp_path):
        frame = clinic("logistic")
        frame.loc[:39, "ward"] = frame.loc[30:49, "y"] = np.nan
        result = dissd.fit(frame, codebook=BOOK, **MODEL, **options)
        used = frame.dropna(subset="y" if "impute" in options else None)
        record, page = result.to_dict(), result.write(tmp_path)[-1].read_text()
        assert record["levels"]["counts"] == {"ward": used.ward.value_counts().to_dict()}
        assert record["events"] == used.y.sum()
        assert f"<b>{record['events']}</b> events" in page
        assert f"{(used.ward == 'a').sum()} ({(used.ward == 'a').mean():.1%})" in page
        assert dissd.load(tmp_path).to_dict()["levels"] == record["levels"]

    def test_a_policy_limits_them_and_a_rare_terms_carriers_do_not_undo_that(self):
        frame = clinic("logistic")
        frame.loc[:3, "ward"], frame.loc[4:11, "ward"] = "d", "e"
        frame.loc[4:11, "y"] = 0
        policy = Policy(limits=Limits(least_cell=5), study_wide=("least_spread",))
        record = Hospitals(frame, policy, select="sparse", **MODEL).run().to_dict()
        counts = record["levels"]["counts"]["ward"]
        carriers = {
            term["name"][-2]: term["carriers"] for term in record["terms"] if "carriers" in term
        }
        assert (counts["d"], carriers) == (None, {"e": 8})
        shown = np.array([list((counts | carriers).values())] * 2, float).T
        assert feasible_range(shown, [record["n"]], (3, 0))[1] >= 5


def test_calendar_years_have_no_separator_of_thousands():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"year": rng.integers(2000, 2011, 600), "cost": rng.integers(900, 3100, 600)}
    )
    year, cost = dissd.describe([frame]).summary().split("cost")
    assert "2005 [" in year
    assert "2,0" not in year
    assert "," in cost.split("[")[0]
