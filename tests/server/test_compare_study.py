"""The guide's comparison, over real processes under newly written policies."""

import tomllib

import pandas as pd
import pytest
import tomli_w
from rehearsing import finish

import dissd


def test_the_catheter_study_runs_among_hospitals_that_approve_it(rehearse, shared_data, tmp_path):
    table, model = shared_data / "rhc.csv", {"outcome": "died", "loss": "logistic"}
    flags = "--site-column site --outcome died --loss logistic --exclude days"
    rehearsal = rehearse(table, *flags.split())
    study = tomllib.loads(rehearsal.study.read_text())
    study["model"] |= {"kind": "compare", "treatment": "rhc"}
    rehearsal.study.write_text(tomli_w.dumps(study))
    site = rehearsal.site(rehearsal.names[0])
    own = tomllib.loads(site.read_text())
    own["policy"]["approval"] = True
    site.write_text(tomli_w.dumps(own))
    approval = rehearsal.start("approve", site, "--study", rehearsal.study)
    assert approval.wait() == 0, approval.stderr
    assert "It compares the two arms of 'rhc'" in approval.stdout

    sites = rehearsal.join_all()
    record = finish(rehearsal.serve("--out", tmp_path / "out"), sites)
    local = dissd.compare(table, site_column="site", treatment="rhc", exclude="days", **model)
    found = dissd.Comparison.load(tmp_path / "out")
    assert record["settings"]["secure_sums"]
    assert len(found.effects) == 6
    pd.testing.assert_frame_equal(found.effects, local.effects, rtol=1e-6)
    assert found.balance.before.dropna().abs().max() == pytest.approx(0.5014, abs=1e-4)
    assert len(list(site.parent.rglob("comparison.html"))) == 1
