"""A Table 1 with weights."""

import numpy as np
import pytest
from comparing import patients
from requesting import LENIENT

import dissd
from benchmarks.hospitals import Hospitals
from dissd.client.governance.policy import Policy
from dissd.strategy.analyses.table_one import table_one

CHOICES = {"by": "arm", "columns": ["age", "ward", "sex"], "weights": "w"}


def weighted():
    frame = patients()
    return frame.assign(w=np.exp((frame.age - 60) / 20 + frame.sex))


def test_its_figures_are_numpys(tmp_path):
    frame = weighted()
    found = dissd.describe(frame, site_column="site", **CHOICES)
    table, moments = found.table.set_index(["column", "level", "group"]), []
    for group, own in [("", frame), *((str(arm), own) for arm, own in frame.groupby("arm"))]:
        moments.append([np.average(own.age, weights=own.w), np.cov(own.age, aweights=own.w) ** 0.5])
        assert table.loc[("age", "", group), ["mean", "sd"]].tolist() == pytest.approx(moments[-1])
        for name, level, rows in (("ward", "b", own.ward == "b"), ("sex", "1", own.sex == 1)):
            share = 100 * np.average(rows, weights=own.w)
            assert table.loc[(name, level, group), "percent"] == pytest.approx(share)
    means, sds = np.transpose(moments[1:])
    assert table.smd["age"].iloc[0] == pytest.approx(np.ptp(means) / np.sqrt(np.mean(sds**2)))
    found.write(tmp_path)
    assert "weighted by 'w'" in " ".join(dissd.TableOne.load(tmp_path).summary().split())


@pytest.mark.parametrize(("policy", "masked"), [(Policy(), True), (LENIENT, False)])
def test_hospitals_give_the_same_table(policy, masked):
    hospitals = Hospitals(weighted(), policy, site_column="site", outcome="y", secure_sums=masked)
    found = dissd.TableOne(hospitals.run(table_one, inputs=CHOICES).to_dict())
    local = dissd.describe(weighted(), site_column="site", **CHOICES)
    assert found.table["mean"].dropna().tolist() == pytest.approx(
        local.table["mean"].dropna().tolist()
    )


def test_a_level_whose_weight_is_one_patients_is_withheld():
    frame = weighted()
    frame.loc[frame.index[frame.ward == "c"][1:], "w"] = 1e-6
    table = dissd.describe(frame, site_column="site", **CHOICES).table
    assert table.query("column == 'ward'").percent.isna().all()
    assert table.query("column == 'sex'").percent.notna().all()


@pytest.mark.parametrize(
    ("weights", "words"),
    [
        (lambda f: 1.5 + (f.index == 0), "set fewer than 3 rows apart"),
        (lambda f: f.w.mask(f.index == 0, 1e6), "set fewer than 3 rows apart"),
        (lambda f: f.w.mask(f.index < 30), "needs a number of 0 or more"),
        (lambda f: -f.w, "needs a number of 0 or more"),
        (lambda f: f.ward, "must be a column of numbers"),
    ],
)
def test_bad_weights_are_named(weights, words):
    with pytest.raises(dissd.InputError, match=words):
        dissd.describe(weighted().assign(w=weights), site_column="site", **CHOICES)
