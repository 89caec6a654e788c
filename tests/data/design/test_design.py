"""Agreeing on a design across sites, and accounting for every row."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import FIXTURES
from hypothesis import given
from hypothesis import strategies as st

from dissd.data.design.design import Design
from dissd.data.read.arrays import array_table
from dissd.data.read.frames import frame_table
from dissd.data.tables.codebook import Codebook
from dissd.protocol.options import Options
from dissd.strategy.prepare.columns import array_design
from dissd.support.errors import InputError, RefusalError

NAN = np.nan


def frame(**columns):
    rows = len(next(iter(columns.values())))
    return pd.DataFrame({"y": np.sqrt(np.arange(rows) + 0.5), **columns})


def book(partial=False, **columns):
    return Codebook.from_json({"format": 1, "partial": partial, "columns": columns})


def test_case_padding_and_column_order_change_nothing(study):
    a = frame(age=[1.5, 2, 3], sex=["male", "female", "male"])
    b = pd.DataFrame({" SEX": [" MALE", "Female "], "Y": [1.0, 2], "Age ": [4.5, 5]})
    agreed = study({"a": a, "b": b, "c": a}, outcome="y")
    assert agreed.design.terms == ("sex[T.male]", "age")
    assert agreed.rows[1].x.tolist() == [[1, 4.5], [0, 5]]


def test_the_reference_level_may_be_absent_at_a_site(study):
    agreed = study({"a": frame(g=["b", "c"]), "b": frame(g=["a", "b"])}, outcome="y")
    assert agreed.stacked("x").tolist() == [[1, 0], [0, 1], [0, 0], [1, 0]]
    assert agreed.design.term_levels() == [("g", "a"), ("g", "b"), ("g", "c")]
    assert agreed.rows[0].level_counts.tolist() == [0, 1, 1]


def test_a_categorical_dtype_gives_the_reference(study):
    grade = pd.Categorical(["mid", "low", "high"], ["low", "mid", "high"])
    agreed = study({"a": frame(g=["high", "low"]), "b": frame(g=grade)}, outcome="y")
    assert agreed.design.terms == ("g[T.mid]", "g[T.high]")


def test_codes_match_where_a_spreadsheet_dropped_their_zeros(study):
    agreed = study({"a": frame(g=["020", "120", "020"]), "b": frame(g=[120, 20])}, outcome="y")
    assert agreed.design.terms == ("g[T.120]",)
    assert agreed.stacked("x").ravel().tolist() == [0, 1, 0, 1, 0]


def test_levels_that_differ_in_case_merge_with_a_notice_unless_listed(study):
    genes = frame(g=["AA", "Aa", "aa", "AB"])
    assert "letter case" in study(genes, outcome="y").notices[0]
    listed = book(True, g={"levels": ["AA", "Aa", "aa", "AB"]})
    assert study(genes, listed, outcome="y").stacked("x").tolist() == np.eye(4)[:, 1:].tolist()


def test_columns_that_differ_only_in_case_need_their_exact_names(study):
    both = frame(t=[1.5, 2], T=[3.5, 4])
    assert study(both, formula="y ~ T + t").stacked("x").tolist() == [[3.5, 1.5], [4, 2]]
    with pytest.raises(InputError, match="'T' is absent at site 'b'"):
        study({"a": both, "b": frame(t=[1.0, 2])}, formula="y ~ T")


def test_a_level_found_only_in_unusable_rows_goes_and_the_reference_moves(study):
    table = frame(g=["a", "b", "c", "a"], x=[NAN, 1, 2, 3]).assign(y=[1, 2, 3, NAN])
    agreed = study(table, outcome="y")
    assert "reference level is now 'b'" in agreed.drop_empty_levels()[0]
    (rows,) = agreed.rows
    assert agreed.design.terms == ("g[T.c]", "x")
    assert (rows.x.tolist(), len(rows.unlabelled), rows.dropped.sum()) == ([[0, 1], [1, 2]], 0, 2)
    assert agreed.design.without_empty_levels(rows.level_counts) == (agreed.design, [])
    with pytest.raises(InputError, match="no row of the fit had"):
        agreed.design.covariates(agreed.tables["a"], unknown_levels="error")


def test_a_factor_left_with_one_level_goes_but_the_rows_stay_the_same(study):
    agreed = study(frame(g=["a", "b", "b", None], x=[NAN, 1, 2, 3]), formula="y ~ g * x")
    assert "one level" in agreed.drop_empty_levels()[0]
    assert (agreed.design.terms, agreed.stacked("x").tolist()) == (("x",), [[1], [2]])


@given(gaps=st.lists(st.tuples(*[st.booleans()] * 3), max_size=12))
def test_every_row_is_used_unlabelled_or_charged_to_one_column(study, gaps):
    gaps = np.array([(False,) * 3] * 2 + gaps)
    table = frame(g=[f"level {k % 2}" for k in range(len(gaps))], x=np.arange(len(gaps)) / 7)
    (rows,) = study(table.mask(gaps), formula="y ~ g + x").rows
    no_y, no_g, no_x = gaps.T
    if no_g.sum() >= no_x.sum():
        assert rows.dropped.tolist() == [no_g.sum(), (no_x & ~no_g).sum()]
    else:
        assert rows.dropped.tolist() == [(no_g & ~no_x).sum(), no_x.sum()]
    (swapped,) = study(table.mask(gaps), formula="y ~ x + g").rows
    assert swapped.dropped.tolist() == rows.dropped.tolist()[::-1]
    assert rows.x[:, 1].tolist() == table.x[~gaps.any(axis=1)].tolist()
    assert rows.y.tolist() == table.y[~gaps.any(axis=1)].tolist()
    assert rows.unlabelled[:, 1].tolist() == table.x[no_y & ~no_g & ~no_x].tolist()
    assert rows.total == len(gaps)


def test_identifiers_dates_text_and_empty_columns_are_left_out_with_a_notice(study):
    n = 30
    table = frame(
        x=np.cos(np.arange(n)),
        patient_id=np.arange(n) * 7 % 31,
        order=np.arange(n),
        token=[f"K{k * 13}" for k in range(n)],
        seen=pd.date_range("2020-01-01", periods=n),
        comment=[f"seen by doctor {k} today" for k in range(n)],
        nothing=NAN,
        chol=np.sin(np.arange(n)),
    )
    agreed = study({"a": table, "b": table.assign(chol=NAN, extra=table.seen)}, outcome="y")
    assert agreed.design.terms == ("x",)
    said = " ".join(agreed.notices)
    assert all(f"'{name}'" in said for name in [*table.columns[2:], "extra"])
    assert "'chol', whose cells are empty at site 'b'" in said
    assert "K13" not in str(agreed.replies)


def test_identifiers_are_noticed_when_every_site_is_small(study):
    sites = {s: frame(x=[1.5, 2, 4], who=[f"{s}{k}" for k in "abc"]) for s in "pqrst"}
    assert study(sites, outcome="y").design.terms == ("x",)


def test_a_formula_column_that_is_empty_at_a_site_names_it(study):
    full = frame(x=np.cos(np.arange(12)))
    agreed = study({"a": full, "b": full.assign(x=NAN)}, formula="y ~ x")
    assert agreed.notices == ["column 'x' is empty at site 'b', whose rows are all dropped"]
    assert agreed.rows[1].dropped.tolist() == [12]


@pytest.mark.parametrize(
    ("other", "options", "message"),
    [
        (frame(ages=[1.0, 2]), {}, "'age' is absent at site 'b'; rename 'ages'"),
        (frame(age=["old", "young"]), {}, "numbers at site 'a' but text at site 'b'"),
        (frame(age=[1, "<0.5", 2]), {}, "'age' holds numbers mixed with text"),
        (frame(age=[1, np.inf]), {}, "'age' has an infinite value"),
        (frame(age=[1.0, 2]).assign(y=[1, -np.inf]), {}, "'y' has an infinite value"),
        (frame(age=[1.0, 2]).assign(y=["a", "b"]), {}, "outcome 'y' holds text"),
        (frame(age=[1.0, 2]).assign(y=[1, -1]), {"loss": "poisson"}, "negative count"),
        (frame(age=[1.0, 2]).drop(columns="y"), {}, "'y' is absent at site 'b'"),
        (frame(age=[1.0, 2]), {"exclude": "agee"}, "did you mean 'age'"),
        (frame(age=[1.0, 2]), {"loss": "logistic"}, "more than two values"),
    ],
)
def test_a_faulty_site_gets_a_clear_message(study, other, options, message):
    with pytest.raises(InputError, match=message):
        study({"a": frame(age=[1.5, 2, 3]), "b": other}, outcome="y", **options).stacked("x")


@pytest.mark.parametrize("cell", ["<7319", "7319e999", "7319"])
def test_a_cell_stays_out_of_the_message_that_leaves_a_site(study, cell):
    limits = book(y={}, x={"max": 10})
    with pytest.raises(InputError) as caught:
        study(frame(x=["1", "2", cell]), limits, outcome="y").stacked("x")
    assert "7319" not in caught.value.message
    assert "row 3" in caught.value.private


@pytest.mark.parametrize(
    ("first", "second", "chosen", "event", "expected"),
    [
        (["dead", "alive"], ["ALIVE", "Dead"], None, "dead", [1, 0, 0, 1]),
        (["dead", "dead"], ["alive", "alive"], "Alive", "alive", [0, 0, 1, 1]),
        (["yes", "zero"], ["zero", "zero"], None, "yes", [1, 0, 0, 0]),
        ([True, False], [0, 1], None, "1", [1, 0, 0, 1]),
        ([True, False], ["false", "True"], None, "True", [1, 0, 0, 1]),
        ([1, 0], [0, 0], 0, "0", [0, 1, 1, 1]),
        ([1, 1], [2, 1], None, "2", [0, 0, 1, 0]),
        ([-1, 1], [1.0, 1.0], None, "1", [0, 1, 1, 1]),
    ],
)
def test_the_event_is_chosen_once(study, first, second, chosen, event, expected):
    sites = {k: frame(x=[1.5, 2]).assign(y=y) for k, y in {"a": first, "b": second}.items()}
    agreed = study(sites, outcome="y", loss="logistic", event=chosen)
    assert (agreed.design.event, agreed.stacked("y").tolist()) == (event, expected)


def test_sites_that_word_the_outcome_differently_need_aliases(study):
    sites = {
        k: frame(x=[1.5, 2]).assign(y=y) for k, y in {"a": ["no", "yes"], "b": [*"YN"]}.items()
    }
    with pytest.raises(InputError, match="aliases"):
        study(sites, outcome="y", loss="logistic")
    aliases = book(x={}, y={"levels": ["no", "yes"], "aliases": {"Y": "yes", "N": "no"}})
    assert study(sites, aliases, outcome="y", loss="logistic").stacked("y").tolist() == [0, 1, 1, 0]


def test_a_condition_can_be_the_binary_outcome(study):
    agreed = study(frame(x=[1.5, 2, 3]), formula="I(y > 1) ~ x", loss="logistic")
    assert agreed.stacked("y").tolist() == [0, 1, 1]


def test_a_codebook_that_covers_the_model_needs_no_exchange(study):
    table = frame(x=["5", "-99", "unknown", "500", "7"], g=[1, 2, 1, 2, 2], other=[*"abcde"])
    rules = book(
        y={},
        x={"missing": [-99, "unknown"], "max": 100, "outside": "missing"},
        g={"levels": ["f", "m"], "reference": "m", "aliases": {"1": "f", "2": "m"}},
    )
    for model in ({"outcome": "y"}, {"formula": "y ~ x + g"}, {"formula": "y ~ ."}):
        agreed = study(table, rules, **model)
        assert agreed.requests == []
        assert agreed.design.terms == ("g[T.f]", "x")
        assert agreed.stacked("x").tolist() == [[1, 5], [0, 7]]


def test_a_site_that_withholds_levels_can_join_a_numeric_study(study):
    table = frame(x=[1.5, 2], g=["a", "b"])
    assert study(table, refuse=["query.levels"], formula="y ~ x").design.terms == ("x",)
    for action in ("query.levels", "query.columns"):
        with pytest.raises(RefusalError, match=r"site 'a' withholds .* codebook"):
            study(table, refuse=[action], outcome="y")


def test_covariates_match_by_name_and_need_no_outcome(study):
    design = study(frame(x=[1.5, 2], g=["a", "b"]), outcome="y").design
    pool = frame_table(pd.DataFrame({"G": ["B", "c", "a", "a"], "X": [1, 2, NAN, 4]}))
    x, offset, complete = design.covariates(pool, unknown_levels="drop")
    assert (x.tolist(), offset, complete.tolist()) == ([[1, 1], [0, 4]], None, [1, 0, 0, 1])
    with pytest.raises(InputError, match="'g' has a label that is not among"):
        design.covariates(pool, unknown_levels="error")
    with pytest.raises(InputError, match="no column 'g'"):
        design.covariates(frame_table(pd.DataFrame({"x": [1]})), unknown_levels="drop")


def test_resolve_takes_a_term_a_factor_or_a_column(study):
    table = frame(g=[*"abc"], x=[1.5, 2, 3]).assign(**{"a b": [4, 5.5, 6]})
    design = study(table, formula='y ~ g * x + Q("a b") + log(Q("a b"))').design
    assert design.groups["g"] == design.resolve("G") == (0, 1)
    assert design.resolve("g[T.c]") == (1,)
    assert design.resolve("x") == (2,)
    assert design.resolve("x:g") == design.resolve("g:x") == (3, 4)
    assert design.resolve("a b") == (5, 6)
    with pytest.raises(InputError, match="did you mean 'g:x'"):
        design.resolve("g:xx")


def test_arrays_need_no_exchange_and_no_copy(study):
    x, y = np.random.default_rng(0).normal(size=(5, 2000)), np.arange(5.0)
    tables = {"a": array_table(x, y)}
    design = array_design(Options(), tables)
    assert design.text == study(tables).design.text
    assert len(design.text) < 100
    rows = Design.from_text(design.text).build(tables["a"])
    assert rows.x is x
    assert rows.y is y
    assert array_design(Options(loss="logistic"), tables) is None
    assert array_design(Options(), {**tables, "b": array_table(x[:, :3], y)}) is None


def test_gaps_and_huge_values_in_arrays():
    table = array_table([[1e200, 2], [3, NAN], [5, 6]], [1, 2, NAN])
    rows = array_design(Options(), {"a": table}).build(table)
    assert (rows.x.tolist(), rows.unlabelled.tolist()) == ([[1e200, 2]], [[5, 6]])
    assert rows.dropped.tolist() == [0, 1]


def test_a_stored_design_of_format_1_still_builds():
    design = Design.from_text((FIXTURES / "codebook-design-1.json").read_text())
    table = pd.DataFrame({"died": ["yes"], "sex": ["F"], "age": [70.0], "days": [1.0]})
    rows = design.build(frame_table(table))
    assert design.terms == ("sex[T.female]", "center(age)", "sex[T.female]:center(age)")
    assert (rows.x.tolist(), rows.y.tolist(), rows.offset.tolist()) == ([[1, 8, 8]], [1], [0])


def _variations(value):
    """The value with each of its parts replaced in turn."""
    yield from [None, -1, 10**9, 10**400, NAN, True, "", "zz", [], [[]], {}, {"zz": 1}]
    if isinstance(value, dict):
        for key in value:
            yield {k: v for k, v in value.items() if k != key}
            yield from (value | {key: part} for part in _variations(value[key]))
    if isinstance(value, list):
        for k, item in enumerate(value):
            yield from ([*value[:k], part, *value[k + 1 :]] for part in _variations(item))


def test_a_damaged_design_is_an_input_error_or_still_a_design():
    stored = json.loads((FIXTURES / "codebook-design-1.json").read_text())
    table = pd.DataFrame({"died": ["yes"], "sex": ["F"], "age": [70.0], "days": [1.0]})
    table, refused = frame_table(table), 0
    for variation in _variations(stored):
        try:
            rows = Design.from_text(json.dumps(variation)).build(table)
        except InputError:
            refused += 1
        else:
            assert np.isfinite(rows.x).all()
    assert refused > 300
    with pytest.raises(InputError, match="newer release"):
        Design.from_text(json.dumps(stored | {"format": 2}))


def test_sites_with_their_own_words_for_the_levels_get_a_notice(study):
    sites = {name: frame(sex=["male", "female"]) for name in "abc"}
    assert study(sites, outcome="y").notices == []
    (notice,) = study(sites | {"a": frame(sex=["M", "F"])}, outcome="y").notices
    assert "'sex' has no level in common between site 'a' and the rest" in notice


def test_levels_that_differ_only_in_punctuation_get_a_notice(study):
    assert study(frame(group=["A+", "A-", "A"] * 2), outcome="y").notices == []
    (notice,) = study(frame(sex=["male", "male.", "female"] * 2), outcome="y").notices
    assert "levels 'male' and 'male.' of 'sex' differ only in punctuation" in notice


def test_full_width_characters_are_the_usual_ones(study, read):
    agreed = study(read("y,sex,age\n1,male,６１.５\n2,female,40\n4,ｍａｌｅ,52\n"), outcome="y")
    assert agreed.stacked("x").tolist() == [[1, 61.5], [0, 40], [1, 52]]
    assert agreed.design.terms == ("sex[T.male]", "age")


def test_a_spreadsheets_day_numbers_are_dates_under_a_fitting_name(study):
    days = [45292, 45310, 45301, 45600]
    assert study(frame(admitted=days, salary=days), outcome="y").design.terms == ("salary",)


def test_a_mostly_zero_measurement_is_no_identifier_whatever_its_name(study):
    columns = {"3Ssn Porch": [0] * 70 + list(range(100, 190, 3)), "ssn": list(range(0, 700, 7))}
    assert study(frame(**columns), outcome="y").design.terms == ("3Ssn Porch",)
