"""A hospital with thousands of codes can still read what it sends and what it approves."""

import tomllib

import numpy as np
import pandas as pd

from dissd.client.site_file import load_site_file
from dissd.data.tables.codes import KEY, Codes
from dissd.launch.dry_run import DryRun
from dissd.launch.enrolment import enrol, load_enrolment
from dissd.launch.invitation import Changes, accept, invite
from dissd.launch.written_files import new_policy, site_text
from dissd.server.study_file import load_study_file


def test_an_enrolment_and_a_dry_run_name_patterns_and_no_code(tmp_path):
    rng = np.random.default_rng(0)
    names = [f"{kind}_{k}_30" for kind in ("condition", "drug") for k in range(1000)]
    frame = pd.DataFrame((rng.random((100, 2000)) < 0.04).astype("int8"), columns=names)
    frame = pd.concat(
        [frame, pd.DataFrame({"age": rng.normal(size=100), "y": rng.normal(size=100)})], axis=1
    )
    frame.attrs[KEY] = Codes(("condition_*_30", "drug_*_30")).to_text()
    policy = new_policy(
        columns=("age", "condition_*_30"), outcomes=("y",), secure_sums=False, allow=("names",)
    )
    frame.to_parquet(tmp_path / "table.parquet")
    sent, _ = enrol(tmp_path / "west", site_text("west", tmp_path / "table.parquet", None, policy))
    assert tomllib.loads(sent.read_text())["codes"] == ["condition_*_30"]
    assert len(sent.read_text()) < 500

    others = {"port": None, "codebook": None, "analysis": None, "renew": False}
    changes = Changes(
        enrolments=[load_enrolment(sent)], host="localhost", model={"outcome": "y"}, **others
    )
    invite(tmp_path / "study", changes)
    file = load_site_file(tmp_path / "west" / "site.toml")
    study = load_study_file(accept(file, tmp_path / "study" / "invitation.toml"))
    text = "\n".join(DryRun(file, study).lines())
    counts = frame[names[:1000]].sum()
    assert f"This site alone would give {(counts >= 10).sum()}." in text
    assert text.count("condition_") == 1
    assert len(text) < 6000
