"""What the tests of differential privacy share."""

import time
from types import SimpleNamespace

import numpy as np
from scipy.sparse import csr_array

from benchmarks.hospitals import Hospitals
from dissd.client.answers.private import noise
from dissd.client.governance import private_site
from dissd.client.governance.policy import Policy
from dissd.client.governance.privacy_budget import PrivacyBudget
from dissd.client.governance.private_site import PrivateSite
from dissd.data.tables.codebook import Codebook
from dissd.protocol.options import Options
from dissd.protocol.queries.private import Private
from dissd.strategy.methods.private.public import public_design
from dissd.transport.identity.roster import Credentials, Roster

FORMULA = "y ~ age + dose + ward"
COLUMNS = {
    "age": {"min": 0, "max": 120},
    "dose": {"min": 0, "max": 20},
    "ward": {"levels": ["a", "b", "c"]},
    "y": {"min": -30, "max": 30},
}
CODEBOOK = {"format": 1, "columns": COLUMNS}
MODEL = {"site_column": "site", "formula": FORMULA, "codebook": CODEBOOK}


def seed_the_noise(monkeypatch, seed=0):
    """Stand in for OpenDP, which takes no seed, so that a test of the statistics repeats."""
    rng = np.random.default_rng(seed)

    def with_noise(sums, scale):
        return sums + rng.normal(0, scale, len(sums)).round().astype(np.int64)

    monkeypatch.setattr(noise, "with_noise", with_noise)


def never_wait(monkeypatch=None):
    """Let replies leave as soon as they are ready, however long `reply_seconds` is."""
    clock = SimpleNamespace(monotonic=time.monotonic, sleep=lambda _: None)
    (monkeypatch.setattr if monkeypatch else setattr)(private_site, "time", clock)


def request(costs, loss="huber", formula=FORMULA, columns=COLUMNS, matrix=None, **fields):
    """A private request, with plain values for whatever is not given."""
    options = Options(formula=formula, loss=loss)
    design, _ = public_design(options, Codebook.from_json({"format": 1, "columns": columns}))
    count = len(design.terms)
    matrix = csr_array(np.eye(count + 1) if matrix is None else matrix)
    usual = {
        "design": design.text,
        "loss": options.family.loss_type(*[1.0] * (loss == "huber")),
        "costs": costs,
        "reserve": sum(costs.values()),
        "scaling": np.array([np.zeros(count), np.ones(count)]),
        "beta": np.zeros(count + 1),
        "matrix_values": matrix.data,
        "matrix_columns": matrix.indices.astype(np.int64),
        "matrix_starts": matrix.indptr.astype(np.int64),
        "radius": 3.0,
        "cap": 2.0,
        "edges": np.array([-1.0, 0.5]),
    }
    return Private(**usual | fields)


def private_hospitals(frame, budget=3.0, honest=2, *, policy=None, **options):
    """Three sites in this process, each with a budget, and a roster that names the honest ones."""
    hospitals = Hospitals(frame, site_column="site", formula=FORMULA)
    own = hospitals.settings["credentials"]
    roster = Roster(own.roster.coordinator, own.roster.sites, honest)
    rules = Policy(privacy=PrivacyBudget(budget, reply_seconds=3600), **policy or {})
    for name, member in hospitals.members.items():
        credentials = Credentials(member.credentials.key, roster)
        hospitals.members[name] = PrivateSite(member.site, credentials, member.ledger, rules)
    usual = {"formula": FORMULA, "secure_sums": True, "private": budget, "honest_sites": honest}
    hospitals.settings |= {
        "options": Options(**usual | options),
        "codebook": Codebook.from_json(CODEBOOK),
        "credentials": Credentials(own.key, roster),
    }
    return hospitals
