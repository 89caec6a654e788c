"""No patient's row or value can be read from what a site sends."""

import itertools

import numpy as np
import pandas as pd
import pytest
from helpers import LOSSES, clinic

import dissd
from benchmarks.hospitals import Hospitals
from dissd.client.answers.rows import scaled_rows
from dissd.client.governance.ledger import Ledger
from dissd.client.governance.policy import Policy
from dissd.client.governance.spread import check_spread, effective_rows
from dissd.client.site import Site
from dissd.data.read.frames import frame_table
from dissd.data.synthetic import paper_study
from dissd.data.tables.table import Table
from dissd.families import Huber
from dissd.protocol.disclosure import PERMISSIONS
from dissd.protocol.queries import query_of
from dissd.support.errors import RefusalError
from dissd.transport import codec

CLEAR = Policy(secure_sums=False)


def closest_match(hospitals):
    """The largest |correlation| of a patient's row with a reply's sums, or a difference of two."""
    closest = 0.0
    for name, member in hospitals.members.items():
        steps = hospitals.replies(name, "train.step")
        rows = scaled_rows(member.site, query_of(steps[0][0])).x.values
        rows = rows / np.linalg.norm(rows, axis=1, keepdims=True)
        series = {"gradient": [reply.sums["gradient"] for _, reply in steps]}
        for request, reply in steps:
            columns = reply.sums["columns"]
            terms = request.arrays["terms"]
            for term, column in zip(terms[len(terms) - len(columns) :], columns, strict=True):
                series.setdefault(term, []).append(column)
        for vectors in series.values():
            found = np.array(vectors + [a - b for a, b in itertools.combinations(vectors, 2)])
            found = found[np.linalg.norm(found, axis=1) > 1e-9]
            found /= np.linalg.norm(found, axis=1, keepdims=True)
            closest = max(closest, np.abs(found @ rows.T).max(initial=0))
    return closest


def clear_run(loss, p=50):
    """Without secure sums. With 50 terms all are kept, and the last steps are tiny."""
    study = paper_study(loss, sites=8, rows=250, pool=500, p=p, signals=5)
    hospitals = Hospitals(study.sites, CLEAR, pool=study.unlabelled, loss=loss, secure_sums=False)
    assert hospitals.run().valid
    return hospitals


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("p", [50, 200])
def test_differences_of_honest_replies_hold_no_row(loss, p):
    assert closest_match(clear_run(loss, p)) < 0.99


@pytest.mark.parametrize(
    "option", [{"weights": "w"}, {"cluster": "id"}, {"random_intercepts": True}, {}], ids=str
)
def test_nor_do_those_under_weights_clusters_random_intercepts_or_a_rare_code(option):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(1500, 20))).add_prefix("x")
    frame["code"] = 1.0 * (frame.index % 500 < 6)
    frame["y"] = 1.0 * (rng.random(1500) < 1 / (1 + np.exp(1 - frame.x0)))
    formula = "y ~ " + " + ".join(frame.columns[:-1])
    frame = frame.assign(w=rng.uniform(0.5, 2, 1500), id=frame.index // 2, site=frame.index // 500)
    model = {"site_column": "site", "formula": formula, "loss": "logistic", **option}
    hospitals = Hospitals(frame, CLEAR, secure_sums=False, **model)
    assert hospitals.run().valid
    assert option or hospitals.replies("0", "query.likelihood")
    assert closest_match(hospitals) < 0.99


def test_that_search_finds_rows_behind_weights_that_jump_and_the_site_refuses(monkeypatch):
    monkeypatch.setattr(Huber, "curvature", Huber.exact_curvature)
    with pytest.raises(RefusalError, match="difference between this reply and an earlier one"):
        clear_run("huber")
    monkeypatch.setattr("dissd.client.governance.governed_site.check_spread", lambda *_: None)
    assert closest_match(clear_run("huber")) > 0.999999


def test_weights_on_a_handful_of_rows():
    even = np.ones(50)
    assert effective_rows(even) == pytest.approx(50)
    check_spread(even, [even, 2 * even], 3)
    with pytest.raises(RefusalError, match="weights of this request"):
        check_spread(np.r_[1e6, 1e6, even], [], 3)
    with pytest.raises(RefusalError, match="difference"):
        check_spread(even, [np.r_[0.0, even[1:]]], 3)


MARKER, NUMBER = "Zq7marker", 987654.25
FAULTS = {
    "text among numbers": ("dose", MARKER),
    "an infinite value": ("dose", "inf"),
    "an unknown level": ("ward", MARKER),
    "a third outcome": ("y", MARKER),
    "a number for a level": ("ward", NUMBER),
    "an outcome that is not 0 or 1": ("y", NUMBER),
    "the log of a negative": ("age", -NUMBER),
    "a huge value": ("dose", 9.8765425e250),
}


@pytest.mark.parametrize("allow", [(), tuple(PERMISSIONS)], ids=["default", "everything"])
@pytest.mark.parametrize("fault", [*FAULTS, "a row for a header", "a crash"])
def test_errors_hold_no_cell(fault, allow, monkeypatch, tmp_path, caplog):
    frame, formula = clinic("logistic"), "y ~ log(age) + dose + ward"
    policy = Policy(allow=tuple(name for name in allow if "header" not in fault or name != "names"))
    hospitals = Hospitals(frame, policy, site_column="site", formula=formula, loss="logistic")
    west = frame[frame.site == "west"].drop(columns="site").astype(object)
    if fault in FAULTS:
        column, value = FAULTS[fault]
        west.loc[west.index[3], column] = value
    elif fault != "a crash":
        west.columns = [str(NUMBER), "dosage" + MARKER, MARKER, "1"]
    member = hospitals.members["west"]
    member.ledger = Ledger(tmp_path)
    member.site = Site("west", frame_table(pd.DataFrame(west.astype(str))))
    if fault == "a crash":
        monkeypatch.setattr(Table, "lookup", property(lambda _: {}[MARKER]))
    with pytest.raises(dissd.DissdError, match="site '") as error:
        hospitals.run()
    sent = [str(dict(codec.header_of(reply))) for *_, reply in hospitals.heard]
    public = "".join([str(error.value), *sent, (tmp_path / "audit.jsonl").read_text()])
    assert MARKER.lower() not in public.lower()
    assert "987654" not in public.replace(",", "").replace(".", "")
    assert not any(f"{word} {number}" in public for word in ("row", "line") for number in (4, 5))
    if fault in ("text among numbers", "an unknown level", "a crash"):
        assert MARKER in caplog.text  # The site's owner is told.
