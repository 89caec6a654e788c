"""Formulas, against patsy on the pooled rows."""

import json
import re

import numpy as np
import pandas as pd
import patsy
import pytest
from formulaic import model_matrix
from helpers import clinic
from hypothesis import given
from hypothesis import strategies as st

import dissd
from dissd.data.design.design import Design
from dissd.data.design.formula import ParsedFormula
from dissd.data.read.frames import frame_table
from dissd.support.errors import InputError

_rng = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "y": _rng.gamma(3, size=150),
        "age": _rng.integers(20, 90, 150).astype(float),
        "w": _rng.normal(70, 10, 150).round(1),
        "z": _rng.normal(size=150),
        "far": 1e8 + _rng.normal(size=150),
        "blood pressure": _rng.normal(120, 9, 150),
        "stage": _rng.choice([1, 2, 10], 150),
        "sex": _rng.choice(["f", "m"], 150),
        "arm": _rng.choice(["a", "b", "c"], 150),
        "ward": _rng.choice(["p", "q", "r"], 150),
        "flag": _rng.random(150) < 0.4,
    }
)
SITES = {"a": FRAME[:1], "b": FRAME[1:40], "c": FRAME[40:]}
NAMESPACE = patsy.EvalEnvironment([{"np": np, "log": np.log, "sqrt": np.sqrt, "exp": np.exp}])


def assert_as_patsy(study, formula, tolerance=1e-10):
    agreed = study(SITES, formula=formula)
    y, x = patsy.dmatrices(formula, FRAME, eval_env=NAMESPACE, return_type="dataframe")
    assert agreed.design.intercept == ("Intercept" in x)
    x = x.drop(columns="Intercept", errors="ignore")
    assert list(agreed.design.terms) == list(x)
    np.testing.assert_allclose(agreed.stacked("x"), x, atol=tolerance)
    np.testing.assert_allclose(agreed.stacked("y"), y.iloc[:, 0], atol=tolerance)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ age + sex + arm + flag",
        "log(y) ~ sex*arm*age",
        "y ~ 0 + arm + sex",
        "y ~ arm:sex - 1",
        "y ~ -1 + age + arm:age",
        "y ~ arm:sex:ward + w",
        "y ~ arm/age + sex",
        "y ~ (sex + arm)/(age + w)",
        "y ~ (w + age + z + arm)**2 - age:z",
        "y ~ (w + age + z + arm)**3",
        "y ~ Q(\"blood pressure\") + Q('sex'):w",
        'y ~ C(arm, Treatment("b")) + C(sex, Treatment(reference="m")):age + age',
        "y ~ C(stage) + C(arm, levels=['c', 'a', 'b'])",
        "y ~ C(stage, Treatment(10)) * sex",
        "np.sqrt(y) ~ I(age**2) + I(w/(age**2)) + I(-z) + I(z*-2+1e-3) + np.log( w )+exp(z)",
        'y ~ I(age>60) + I((age<=40)&(w>70)):z + I(sex=="m")*w + I(arm != "a")',
        "y ~ np.maximum(age-60,0) + np.abs(z) + I((age > 50) * w)",
        "center(y) ~ center(age) + I(center(age)**2) + scale(w):sex + standardize(z, ddof=1)",
        "y ~ scale(log(w), center=False) + center(I(z + w))",
        "y ~ bs(age, df=5)",
        "y ~ bs(w, 4, degree=2):sex",
        "y ~ 0 + bs(w, df=6, include_intercept=True)",
        "y ~ bs(age, knots=[40, 60]) + bs(w, knots=(70,), lower_bound=0, upper_bound=200)",
        "y ~ 0 + cr(age, knots=[40, 60])",
        "y ~ cr(age, knots=[40, 55, 70], constraints='center')",
    ],
)
def test_columns_and_names_are_those_of_patsy(study, formula):
    assert_as_patsy(study, formula)


@pytest.mark.parametrize(
    "formula",
    ["y ~ bs(z, df=7)", "y ~ cr(z, df=4, constraints='center')", "y ~ scale(far) + bs(far, df=4)"],
)
def test_learned_values_of_unrounded_data_are_close_to_patsy(study, formula):
    assert_as_patsy(study, formula, tolerance=1e-5)


_TERM = st.lists(st.sampled_from(["sex", "arm", "ward", "age", "z"]), min_size=1, max_size=4)


@given(terms=st.lists(_TERM, min_size=1, max_size=4), start=st.sampled_from(["", "0 + "]))
def test_any_set_of_interactions_is_coded_as_in_patsy(study, terms, start):
    assert_as_patsy(study, "y ~ " + start + " + ".join(map(":".join, terms)))


def test_polynomials_are_those_of_formulaic(study):
    formula = "poly(age, 3) + poly(z, 2, raw=True)"
    expected = model_matrix("0 + " + formula, FRAME)
    agreed = study(SITES, formula="y ~ " + formula)
    assert agreed.design.terms[2:4] == ("poly(age, 3)[3]", "poly(z, 2, raw=True)[1]")
    np.testing.assert_allclose(agreed.stacked("x"), expected, atol=1e-10)


def test_a_natural_spline_is_straight_beyond_its_bounds_as_in_patsy(study):
    term = "cr(age, knots=[40, 60], constraints='center')"
    new = pd.DataFrame({"age": [0.0, 50, 120]})
    x = study(SITES, formula="y ~ " + term).design.covariates(
        frame_table(new), unknown_levels="error"
    )[0]
    (expected,) = patsy.build_design_matrices([patsy.dmatrix(term, FRAME).design_info], new)
    np.testing.assert_allclose(x, expected[:, 1:], atol=1e-10)


def test_transforms_learn_from_sums_of_the_complete_labelled_rows(study):
    frame = FRAME.assign(y=FRAME.y.where(FRAME.age < 70), w=FRAME.w.where(FRAME.age > 30))
    agreed = study({"a": frame[:70], "b": frame[70:]}, formula="y ~ center(age) + bs(w, df=4)")
    assert agreed.stacked("x")[:, 0].mean() == pytest.approx(0, abs=1e-12)
    assert [r.action for r in agreed.requests] == ["query.columns", *["query.learn"] * 4]
    assert not any(reply.info or reply.own for reply in agreed.replies[2:])


def test_offsets_add_up_and_are_not_terms(study):
    agreed = study(SITES, formula="y ~ z + offset(log(age)) + offset(w)")
    assert agreed.design.terms == ("z",)
    np.testing.assert_allclose(agreed.stacked("offset"), np.log(FRAME.age) + FRAME.w)


def test_the_dot_is_every_other_column(study):
    frame = FRAME[["y", "age", "blood pressure", "w", "sex"]].assign(lab=["<0.5", *range(149)])
    agreed = study(frame, formula='y ~ . - Q("blood pressure") - LAB + sex:age + offset(log(w))')
    assert agreed.design.terms == ("sex[T.m]", "age", "sex[T.m]:age")


def test_backticks_and_dotted_names(study):
    frame = FRAME.rename(columns={"z": "lab.value", "w": "größe"})
    agreed = study(
        frame, formula="y ~ `blood pressure` + log(`blood pressure`) + lab.value + größe"
    )
    assert agreed.design.terms == (
        "blood pressure",
        "log(Q('blood pressure'))",
        "lab.value",
        "größe",
    )


def test_a_sum_of_thousands_of_terms(study):
    names = tuple(f"x{j}" for j in range(3000))
    agreed = study((np.zeros((2, 3000)), np.ones(2)), formula="y ~ " + " + ".join(names))
    assert agreed.design.terms == names


UNLISTED = [
    "print(age)",
    "I(age.sum())",
    "I(age[0])",
    "np.linalg.norm(age)",
    "I(lambda: age)",
    "I([a for a in age])",
    "log(age, out=w)",
    "I(f'{age}')",
    "Q(age)",
    "C(arm, Sum)",
    "C(arm, Treatment(len(arm)))",
    "bs(age, df=3+1)",
    "bs(*age)",
    "bs(age, **w)",
    "bs(age, df=1000000)",
    "poly(age, 99)",
    "log(bs(age, df=4))",
    "center(scale(age))",
    "I(age ^ 2)",
    "I(" * 50 + "age" + ")" * 50,
]


@pytest.mark.parametrize("code", UNLISTED)
def test_unlisted_code_is_refused_in_a_formula_and_in_a_design(study, code):
    with pytest.raises(InputError, match="the formula cannot use"):
        study(SITES, formula="y ~ " + code)
    text = json.loads(study(SITES, formula="y ~ age").design.text) | {"terms": [{"code": code}]}
    with pytest.raises(InputError, match="the formula cannot use"):
        Design.from_text(json.dumps(text))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("age + w", "outcome ~ term"),
        ("y + z ~ age", "one outcome"),
        ("y ~", "outcome ~ term"),
        ("y ~ age +", "misplaced operator"),
        ("y ~ blood pressure", 'Q\\("name"\\)'),
        ("y ~ log(age", "never closed"),
        ("y ~ age + (1 | ward)", "cannot use '\\|'"),
        ("y ~ age^2", "I\\(age \\*\\* 2\\)"),
        ("y ~ 2*age", "not a term"),
        ("y ~ 0", "no terms"),
        ("y ~ agee", "no column 'agee'; did you mean 'age'"),
        ("y ~ age + AGE", "only the column 'age'"),
        ("y ~ y + age", "both the outcome and"),
        ("y ~ log(sex)", "'sex' holds text"),
        ("y ~ log(z)", "log\\(z\\) is infinite or undefined"),
        ("y ~ I(log(z) > 0)", "undefined"),
        ("y ~ I(age + 9**9**9)", "infinite"),
        ('y ~ C(arm, Treatment("d"))', "no level 'd'"),
        ('y ~ I(sex == "male")', "no level 'male'"),
        ("y ~ C(arm, levels=['a', 'b'])", "not among the study's levels"),
        ("y ~ offset(w):age", "offset cannot"),
        ("y ~ bs(stage, df=9)", "knots coincide"),
        ("y ~ poly(stage, 3)", "too few distinct"),
        ("y ~ scale(I(0 * age))", "constant"),
        ("bs(y, df=4) ~ age", "cannot be the outcome"),
        ("y ~ bs(age, df=30):bs(w, df=30):bs(z, df=30):bs(far, df=30)", "more than 50,000 terms"),
    ],
)
def test_a_faulty_formula_gets_a_clear_message(study, formula, message):
    with pytest.raises(InputError, match=message):
        study(SITES, formula=formula).stacked("x")


_PIECES = [*"+-*/:()~.,01^`'\"", "**", " ", "age", "sex", "log(", "C(", "I(", "bs(", "df=4", "2"]


@given(pieces=st.lists(st.lists(st.sampled_from(_PIECES), max_size=8), min_size=8, max_size=8))
def test_any_text_is_a_model_or_an_input_error(study, pieces):
    for piece in pieces:
        try:
            agreed = study(SITES["b"][["y", "age", "sex"]], formula="y ~ " + "".join(piece))
            x = agreed.stacked("x")
        except InputError:
            continue
        assert x.shape == (39, len(agreed.design.terms))


@pytest.mark.parametrize(
    ("right", "intercept"),
    [
        ("(a + b - 1)", False),
        ("a + (0 + b)", False),
        ("((a - 1) + b)", False),
        ("(a - 1) + 1", True),
    ],
)
def test_the_intercept_may_be_removed_inside_brackets(right, intercept):
    assert ParsedFormula(f"y ~ {right}").expand().intercept is intercept


@pytest.mark.parametrize("right", ["(a - 1) * b", "a - (b - 1)"])
def test_removing_the_intercept_inside_a_product_is_refused(right):
    with pytest.raises(InputError, match="end the formula with - 1"):
        ParsedFormula(f"y ~ {right}").expand()


@pytest.mark.parametrize(
    ("right", "advice"),
    [
        ("factor(ward)", "C(x)"),
        ("as.factor(ward)", "C(x)"),
        ("splines::ns(age, 3)", "cr(x, df=4"),
        ("age + (1 | site)", "--random-intercepts"),
        ("age + (1 + age | site)", "no random slopes"),
        ("age^2", "I(age ** 2)"),
        ("I(log(age)^2)", "I(age ** 2)"),
        ("bs(age, knots=c(50, 60))", "[50, 60]"),
        ("poly(age, 2, raw=TRUE)", "True or False"),
        ("age + cluster(ward)", "--cluster"),
        ("age + C(Site)", "is the site column"),
    ],
)
def test_a_refusal_of_rs_spelling_points_to_ours(right, advice):
    with pytest.raises(dissd.InputError, match=re.escape(advice)):
        dissd.fit(clinic(), site_column="site", formula=f"y ~ {right}")
