import os
from pathlib import Path

import pytest
from helpers import clinic
from hypothesis import HealthCheck, settings

import dissd  # Switches Flower's outbound calls off before any test imports Flower.

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def pytest_collection_modifyitems(items):
    """Flower's daemons make the slowest tests, so they start first."""
    items.sort(key=lambda item: item.path.name != "test_flower.py")


@pytest.fixture(scope="session")
def shared_data():
    """The folder of public data sets and reference fits that lies beside the checkout."""
    if not SHARED_DATA.is_dir():
        reason = "the public data sets are not in ../shared/data"
        if os.environ.get("CI"):
            pytest.fail(reason)
        pytest.skip(reason)
    return SHARED_DATA


MODEL = {"site_column": "site", "formula": "y ~ age + dose + ward", "loss": "logistic"}


@pytest.fixture
def rehearse(tmp_path):
    """Scaffolds studies, and ends their processes after the test."""
    from rehearsing import Rehearsal

    made = []

    def scaffold(*arguments, **options):
        made.append(Rehearsal(tmp_path / f"study{len(made)}", *arguments, **options))
        return made[-1]

    yield scaffold
    for rehearsal in made:
        rehearsal.close()


@pytest.fixture
def clinics(rehearse, tmp_path):
    """Scaffolds a logistic study of the sites north, south and west."""
    clinic("logistic").to_csv(tmp_path / "all.csv", index=False)
    flags = [part for key, value in MODEL.items() for part in (f"--{key.replace('_', '-')}", value)]
    return lambda *more, **options: rehearse(tmp_path / "all.csv", *flags, *more, **options)


@pytest.fixture(scope="session")
def local_answer():
    return dissd.fit(clinic("logistic"), **MODEL).to_dict()
