"""Sites with extracted tables agree on codes, and show no rare one."""

import numpy as np
import pandas as pd
import pytest
from helpers import FIXTURES, assert_matches, pooled_fit
from hypothesis import given
from hypothesis import strategies as st

import dissd
from benchmarks.hospitals import Hospitals
from dissd.client.governance.policy import Limits, Policy
from dissd.data.read.sources import read_table
from dissd.data.tables.codes import KEY, Codes
from dissd.numerics.summed_text import Sketch
from dissd.protocol.queries import query_of

MODEL = {"outcome": "y", "loss": "logistic", "select": "all"}
KEPT = ["code_A_30", "code_a_30", "code_north_30", "code_thin_30"]


def site(name, seed, recipe="one"):
    rng = np.random.default_rng(seed)
    first = np.arange(300)
    codes = {"code_a_30": rng.random(300) < 0.3, "code_thin_30": first < 4}
    codes |= {"code_a_365": codes["code_a_30"], "code_everyone_30": first >= 2}
    codes[f"code_secret{name}_30"] = first < 3
    if name == "north":
        codes |= {f"code_{k}_30": rng.random(300) < 0.2 for k in ("north", "A")}
        codes["code_seven_30"] = first < 7
    frame = pd.DataFrame({"age": rng.normal(60, 9, 300)} | codes).astype(
        dict.fromkeys(codes, "int8")
    )
    frame["y"] = 1 * (rng.random(300) < 0.3 + 0.2 * frame.code_a_30)
    labels = {code: f"Name of {code[5:]}" for code in codes}
    frame.attrs[KEY] = Codes(("code_*_30", "code_*_365"), recipe, labels).to_text()
    return frame


def sites():
    return {name: site(name, seed) for seed, name in enumerate(["north", "south", "west"])}


def test_common_codes_are_kept_copies_merged_and_absent_ones_zero(tmp_path):
    result = dissd.fit(sites(), **MODEL)
    assert list(result.table.index) == ["Intercept", "age", *KEPT]
    pooled = pd.concat(sites().values()).fillna(0)
    terms = ["age", *KEPT]
    plain = dissd.fit([pooled[["y", *terms]]], **MODEL).table
    assert np.allclose(result.table.estimate, plain.estimate, atol=1e-7)
    formula = "y ~ age + code_north_30 + code_A_30"
    named = dissd.fit(sites(), formula=formula, loss="logistic", se="hc0")
    assert_matches(named.table, pooled_fit(pooled, formula, "logistic"))
    named.write(tmp_path)
    assert "Name of north_30" in (tmp_path / "report.html").read_text("utf-8")
    assert result.to_dict()["captions"]["code_a_30"]["label"] == "Name of a_30 (with 1 copy)"
    west = sites()["west"]
    assert np.array_equal(
        named.predict(west), named.predict(west.assign(code_north_30=0, code_A_30=0))
    )


def test_a_code_can_be_kept_or_excluded_and_is_never_imputed():
    result = dissd.fit(sites(), keep=["code_seven_30"], exclude=["code_thin_30"], impute=2, **MODEL)
    assert set(result.table.index[2:]) == {*KEPT[:3], "code_seven_30"}
    assert not any("imputed" in text.lower() for text in result.warnings)


def test_under_the_default_policy_no_rare_code_crosses_the_wire():
    hospitals = Hospitals(sites(), **MODEL)
    assert list(hospitals.settings["codebook"].columns) == ["y", "age"]
    result = hospitals.run()
    assert np.allclose(result.table.estimate, dissd.fit(sites(), **MODEL).table.estimate)
    assert result.to_dict()["captions"]["code_north_30"]["label"] == "Name of north_30"
    asked, reply = hospitals.replies("north", "query.code_counts")[-1]
    assert set(query_of(asked).codes) == {*KEPT, "code_a_365", "code_everyone_30", "code_seven_30"}
    assert reply.masked
    assert {**reply.sums, **reply.info} == {}
    assert "secret" not in repr(hospitals.heard) + repr(result.to_dict())


def test_a_stricter_site_names_fewer_codes_and_none_leaves_in_the_clear():
    hospitals = Hospitals(sites(), {"north": Policy(limits=Limits(least_cell=8))}, **MODEL)
    hospitals.run()
    assert (
        "code_seven_30" not in query_of(hospitals.replies("west", "query.code_counts")[-1][0]).codes
    )
    with pytest.raises(dissd.InputError, match='add "names" to'):
        Hospitals(sites(), Policy(secure_sums=False), secure_sums=False, **MODEL).run()


def test_tables_of_other_recipes_are_refused():
    with pytest.raises(dissd.InputError, match="different recipes"):
        dissd.fit(sites() | {"west": site("west", 2, "another")}, **MODEL)
    with pytest.raises(dissd.InputError, match="no codes at 1 site"):
        dissd.fit(
            sites() | {"west": pd.DataFrame(dict(sites()["west"][["age", "y"]].items()))}, **MODEL
        )


@pytest.mark.parametrize(("own", "other"), [("dx_011", "dx_084"), ("dx_E11", "dx_I11")])
def test_nobody_is_told_to_rename_one_diagnosis_to_another(own, other):
    frames = [pd.DataFrame({"y": [1.0, 2, 4], name: [0, 1, 0]}) for name in (own, own, other)]
    with pytest.raises(dissd.InputError, match=f"'{own}' is absent at site 'site2'; add it there"):
        dissd.fit(frames, outcome="y")


@given(st.lists(st.sets(st.text("abčД_1", min_size=1, max_size=30), max_size=60), max_size=4))
def test_a_total_of_sketches_gives_the_union(parts):
    sketch = Sketch(800, 60)
    total = sum(map(sketch.of, parts), np.zeros(sketch.shape))
    assert sketch.texts(total) == sorted(set().union(*parts))


def test_a_sketch_that_is_too_small_gives_nothing():
    assert Sketch(40, 10).texts(Sketch(40, 10).of(map(str, range(100)))) is None


def test_a_stored_table_of_format_1_opens():
    table = read_table(FIXTURES / "extracted-1.parquet")
    assert table.column("code_flu_30").values.tolist() == [1, 0]
    assert table.column("code_unseen_30").values.tolist() == [0, 0]
    assert table.codes.labels == {"code_flu_30": "Influenza, in 30 days"}


def test_without_secure_sums_a_small_count_is_refused_and_its_code_not_named():
    policy = Policy(secure_sums=False, allow=("names",), limits=Limits(least_cell=5))
    model = {"formula": "y ~ age + code_thin_30", "secure_sums": False}
    with pytest.raises(dissd.InputError, match=r"a code has fewer than the 5 rows"):
        Hospitals(sites(), policy, **model).run()
