"""A Table 1 holds the numbers of the pooled rows."""

import itertools

import numpy as np
import pandas as pd
import pytest
from auditing import figures
from helpers import clinic

import dissd
from dissd import InputError

QUARTILES = {"q1": 0.25, "median": 0.5, "q3": 0.75}


def cells_of(record, frame):
    """Each column of the record with each of its cells, and the values behind that."""
    by = frame[record["by"]].astype(str) if record["by"] else None
    for column in record["columns"]:
        values = frame[column["name"]]
        yield column, column["overall"], values
        for group, cell in zip(record["groups"], column["groups"], strict=True):
            yield column, cell, values[by == group["name"]]


def assert_as_pandas(record, frame):
    """Returns how many figures were compared."""
    least, compared = record["least_cell"], 0
    for column, cell, values in cells_of(record, frame):
        known = values.dropna()
        assert cell["missing"] in (None, len(values) - len(known))
        if column["type"] == "category":
            counts = known.map(lambda v: v if isinstance(v, str) else f"{v:g}").value_counts()
            assert set(counts.index) <= set(column["levels"])
            for level, count in zip(column["levels"], cell["counts"], strict=True):
                assert count in (None, counts.get(level, 0))
                compared += count is not None
            continue
        if cell["mean"] is not None and len(known) > 1:
            sd = (known - known.iloc[0]).std()
            slack = 0.5 * 10.0 ** -cell["digits"] if "digits" in cell else 1e-9 * sd
            assert [cell["mean"], cell["sd"]] == pytest.approx(
                [known.mean(), sd], abs=slack, rel=1e-14
            )
            compared += 2
        for k, (key, share) in enumerate(QUARTILES.items() if cell["median"] is not None else ()):
            truth = known.quantile(share)
            ends = sorted([truth, cell[key]])
            assert known.between(*ends, "neither").sum() < max(2 * least, len(known) ** 0.5)
            if least == 1:
                assert cell[key] == pytest.approx(truth, rel=1e-13, abs=1e-13 * known.abs().max())
            elif cell["bounds"]:
                assert cell["bounds"][k][0] <= ends[0] <= ends[1] <= cell["bounds"][k][1]
            compared += 1
    return compared


@pytest.mark.parametrize("least", [1, 3])
@pytest.mark.parametrize(
    ("name", "site", "by"), [("support", "dzgroup", "death"), ("lung", "sex", "died")]
)
def test_real_data(shared_data, name, site, by, least):
    path = shared_data / f"{name}.csv"
    table = dissd.describe(path, site_column=site, by=by, least_cell=least)
    frame = pd.read_csv(path)
    assert table.n == len(frame)
    assert assert_as_pandas(table.to_dict(), frame) > 100
    assert least > 1 or not figures(table)["count"].isna().any()


def test_the_heart_hospitals_under_secure_sums(shared_data):
    paths = sorted((shared_data / "heart").glob("*.csv"))
    table = dissd.describe(paths, by="disease", secure_sums=True)
    frame = pd.concat(map(pd.read_csv, paths), ignore_index=True)
    assert assert_as_pandas(table.to_dict(), frame) > 100
    # Many patients share each age, so its quartiles are exact.
    age = figures(table).loc["age", "", ""]
    assert age[list(QUARTILES)].tolist() == frame.age.quantile(list(QUARTILES.values())).tolist()


def awkward(rows=400):
    rng = np.random.default_rng(3)
    normal = rng.normal(size=(9, rows))
    return clinic(rows=rows)[["site", "ward"]].assign(
        far=1e6 + 0.01 * normal[0],
        tiny=1e-9 * normal[1],
        huge=1e20 * np.exp(normal[2]),
        skewed=np.exp(3 * normal[3]),
        zeros=np.exp(normal[4]) * (rng.random(rows) < 0.4),
        signed_zeros=normal[5] * (rng.random(rows) < 0.4),
        capped=np.minimum(normal[6], 1 / 3),
        thousands=1000.0 * rng.poisson(3, rows),
        negative=-(normal[7].round(1) ** 2) - 20,
        thirds=(50 + 3 * normal[8]).round() / 3,
        constant=36.6,
    )


@pytest.mark.parametrize("least", [1, 3])
def test_awkward_columns(least):
    frame = awkward()
    table = dissd.describe(frame, site_column="site", by="ward", least_cell=least)
    assert assert_as_pandas(table.to_dict(), frame) == 11 * 4 * 5
    assert figures(table).loc["zeros", "", ""]["median"] == 0
    assert figures(table).loc["thousands", "", ""]["median"] == 3000
    assert "36.6 (0)" in table.summary()


def test_quartiles_that_a_wild_value_hides_are_withheld_and_not_guessed():
    frame = clinic(rows=200)[["site", "age"]]
    frame.loc[0, "age"] = 1e30
    table = dissd.describe(frame, site_column="site")
    assert figures(table)["median"].isna().all()
    assert "extreme values" in table.warnings[0]


def test_the_split_into_sites_changes_nothing():
    frame = clinic().round(1)
    whole = figures(dissd.describe([frame.drop(columns="site")], by="ward"))
    split = figures(dissd.describe(frame, site_column="site", by="ward", secure_sums=True))
    pd.testing.assert_frame_equal(whole, split, rtol=1e-12)


def test_standardised_differences_follow_their_definitions():
    frame = clinic("logistic").assign(arm=lambda f: pd.cut(f.age + 5 * f.y, 3, labels=list("pqr")))
    table = figures(dissd.describe([frame], by="arm"))["smd"]
    parts = [part for _, part in frame.groupby("arm", observed=True)]

    def of_means(a, b):
        return abs(a.dose.mean() - b.dose.mean()) / np.sqrt((a.dose.var() + b.dose.var()) / 2)

    def of_levels(a, b, name):
        shares = [
            part[name].value_counts(normalize=True).sort_index().to_numpy()[1:] for part in (a, b)
        ]
        covariance = sum(np.diag(p) - np.outer(p, p) for p in shares) / 2
        gap = shares[0] - shares[1]
        return np.sqrt(gap @ np.linalg.solve(covariance, gap))

    pairs = list(itertools.combinations(parts, 2))
    assert table["dose"].iloc[0] == pytest.approx(max(of_means(*pair) for pair in pairs))
    for name in ("ward", "y"):
        assert table[name].iloc[0] == pytest.approx(max(of_levels(*pair, name) for pair in pairs))


def test_groups_that_do_not_overlap_have_no_difference():
    frame = clinic().assign(copy=lambda f: f.ward + "!", level=lambda f: f.ward.map(ord) * 1.5)
    table = figures(dissd.describe([frame], by="ward", columns=["copy", "level"]))
    assert table["smd"].isna().all()


def test_by_site_and_by_numbers_that_are_not_codes():
    frame = clinic().assign(year=lambda f: 2019 + (f.dose > 2))
    sizes = frame.site.value_counts().to_dict()
    for sites, more in (
        (frame, {"site_column": "site"}),
        ({k: f.drop(columns="site") for k, f in frame.groupby("site")}, {}),
    ):
        groups = dissd.describe(sites, by="site", columns="age", **more).to_dict()["groups"]
        assert {group["name"]: group["n"] for group in groups} == sizes
    record = dissd.describe(frame, site_column="site", by="year").to_dict()
    assert [group["name"] for group in record["groups"]] == ["2019", "2020"]
    assert assert_as_pandas(record, frame) > 40


def test_gaps_absent_columns_and_complete_rows():
    frame = clinic()
    frame.loc[:19, "dose"] = frame.loc[10:39, "ward"] = np.nan
    sites = {name: part.drop(columns="site") for name, part in frame.groupby("site")}
    sites["west"] = sites["west"].drop(columns="age")
    frame.loc[frame.site == "west", "age"] = np.nan
    table = dissd.describe(sites, by="ward")
    assert (table.n, table.to_dict()["left_out"]) == (570, 30)
    assert assert_as_pandas(table.to_dict(), frame.dropna(subset="ward")) == 60
    assert table.warnings == ["Column 'age' is absent at 1 site, whose rows count as missing."]
    complete = dissd.describe(sites, by="ward", complete=True, exclude="y")
    assert assert_as_pandas(complete.to_dict(), frame.dropna()) == 40
    assert complete.n == len(frame.dropna())


def test_the_codebook_rules_apply():
    frame = clinic().assign(sex=lambda f: np.where(f.y > 0, "M", "female"))
    frame.loc[:9, "age"] = 999
    columns = {
        "site": {"levels": ["north", "south", "west"]},
        "age": {"max": 120, "outside": "missing"},
        "sex": {"levels": ["male", "female", "other"], "aliases": {"M": "male"}},
    }
    book = {"format": 1, "columns": columns}
    table = figures(dissd.describe(frame, site_column="site", codebook=book))
    assert table.loc["age", "", ""][["missing", "mean"]].tolist() == pytest.approx(
        [10, frame.age[10:].mean()]
    )
    assert table.loc["sex", "count"].tolist() == [(frame.y <= 0).sum(), (frame.y > 0).sum(), 0]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"by": "wart"}, "no column 'wart'.*'ward'"),
        ({"by": "age"}, "too many different values"),
        ({"by": ["ward", "y"]}, "--by must be the name of one column"),
        ({"columns": ["agee"]}, "no column 'agee'"),
        ({"exclude": ["agee"]}, "no column 'agee' to leave out"),
        ({"columns": "age", "exclude": "dose"}, "not both"),
        ({"by": "ward", "columns": "Ward"}, "no column to describe"),
        ({"least_cell": 0}, "whole number of 1 or more"),
        ({"least_cell": 601}, "lacks the 601 rows"),
        ({"cluster": "dose"}, "no option 'cluster'"),
        ({"runtime": "cloud"}, "--runtime must be"),
    ],
)
def test_bad_choices_are_named(options, words):
    with pytest.raises(InputError, match=words):
        dissd.describe(clinic(), site_column="site", **options)
