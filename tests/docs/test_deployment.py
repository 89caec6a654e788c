"""The deployment guide, followed line by line in a shell."""

import os
import re
import subprocess
import sysconfig

import numpy as np
from helpers import PROJECT, clinic
from rehearsing import gap

import dissd
from benchmarks.forking import free_port
from dissd.client.governance.policy import Policy
from dissd.client.site_app import ACTIONS
from dissd.protocol.disclosure import PERMISSIONS
from dissd.protocol.messages import ROLL_CALL

DOCS = PROJECT / "docs"


def test_the_guide_works_as_written(tmp_path):
    frame = clinic("logistic").assign(
        died=lambda f: np.where(f.y, "yes", "no"),
        sex=lambda f: np.where(f.ward == "b", "male", "female"),
    )
    files = [tmp_path / f"{name}.csv" for name in ("leeds", "york", "hull")]
    for path, (_, rows) in zip(files, frame.groupby("site"), strict=True):
        rows[["died", "age", "sex"]].to_csv(path, index=False)
    blocks = re.findall(
        r"```sh\n(.*?)```", (DOCS / "hospital/deployment.md").read_text(), re.DOTALL
    )
    script = "".join(blocks).replace("8470", str(free_port()))
    # If a step fails, the sites that the script started must not wait for a coordinator.
    command = ["bash", "-ec", "trap 'kill $(jobs -p) 2>/dev/null || true' EXIT\n" + script]
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])
    done = subprocess.run(
        command, cwd=tmp_path, env=os.environ | {"PATH": path}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("  stopped\n") == 3
    assert len(list(tmp_path.glob("*/state/results/*/result.json"))) == 6
    assert "is intact" in done.stdout
    local = dissd.fit(files, formula="died ~ age + sex", loss="logistic")
    assert gap(dissd.load(tmp_path / "results" / "adjusted").to_dict(), local.to_dict()) < 1e-8


def test_the_privacy_page_lists_every_message_key_and_permission():
    page = (DOCS / "hospital/privacy.md").read_text()
    names = {*ACTIONS, *PERMISSIONS, *Policy(columns=(), outcomes=()).to_json()} - {ROLL_CALL}
    assert [name for name in names if f"`{name}`" not in page] == []
