"""A comparison's record, files and report."""

import json

import pandas as pd
import pytest
from comparing import compared, patients
from helpers import FIXTURES, run_dissd

import dissd

STORED = FIXTURES / "comparison-1.json"


def test_a_record_of_format_1_opens_and_is_reported(tmp_path):
    found = dissd.Comparison.load(STORED)
    assert found.effects.columns[:8].tolist() == [
        *("outcome", "estimator", "measure", "estimate", "se", "ci_low", "ci_high", "p_value")
    ]
    assert found.diagnostics.passed.tolist() == [True] * 4
    record, effects, balance, page = found.write(tmp_path)
    assert json.loads(record.read_text()) == json.loads(STORED.read_text())
    assert pd.read_csv(effects).se.tolist() == pytest.approx(found.effects.se.tolist())
    assert pd.read_csv(balance).term.tolist() == found.balance.term.tolist()
    for part in (
        "patients",
        "diagnostics",
        "effects",
        "overlap",
        "baseline",
        "controls",
        "methods",
    ):
        assert f'id="{part}"' in page.read_text()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"format": 2}, "upgrade dissd"),
        ({"kind": "validate"}, "not a comparison"),
        ({"groups": []}, "damaged"),
        ({"effects": [{"outcome": "y"}]}, "effects"),
    ],
)
def test_a_damaged_record_is_refused(tmp_path, change, words):
    (tmp_path / "comparison.json").write_text(json.dumps(json.loads(STORED.read_text()) | change))
    with pytest.raises(dissd.InputError, match=words):
        dissd.Comparison.load(tmp_path)


def test_names_stay_text(tmp_path):
    frame = patients().rename(columns={"age": "=1+1"})
    frame["arm"] = frame.arm.map({0: "<script>a", 1: "<script>b"})
    _, _, balance, page = compared(frame, formula=None, outcome="y").write(tmp_path)
    assert "<script" not in page.read_text()
    assert '\n"=1' not in balance.read_text()
    assert "1+1" in balance.read_text()


def test_the_command_states_a_failed_diagnostic_on_the_page(tmp_path):
    patients(strength=9).to_csv(path := tmp_path / "all.csv", index=False)
    flags = "--site-column site --treatment arm --outcome y --loss logistic --no-site-intercepts"
    for more, words in (((), "were not asked for"), (("--unblind",), "unblinded all the same")):
        done = run_dissd("compare", path, *flags.split(), *more, "--out", tmp_path)
        page = (tmp_path / "comparison.html").read_text()
        assert done.returncode == 0, done.stderr
        assert words in " ".join(done.stdout.split())
        assert words in page
        assert ('id="effects"' in page) == bool(more)


def test_another_runtime_gives_the_same_numbers():
    frame = patients(rows=300, controls=1)
    local, remote = (compared(frame, negative_control="nc_0", runtime=r) for r in ("local", "grpc"))
    pd.testing.assert_frame_equal(local.effects, remote.effects)
    assert len(local.effects) == 7


def test_a_weighted_fit_says_that_its_curves_are_weighted(tmp_path):
    options = {"formula": "Surv(y_days, y) ~ arm", "loss": "cox", "weights": "age"}
    summary = dissd.fit(patients("cox", rows=300), site_column="site", **options).summary()
    assert "Weighted survival" in summary
    assert "counts beside them are of rows, without weights" in " ".join(summary.split())
