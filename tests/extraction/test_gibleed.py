"""OHDSI's own example, against the figure in the Book of OHDSI."""

import math

import pandas as pd
import pytest
from helpers import PROJECT

import dissd

pytestmark = pytest.mark.filterwarnings("ignore:left out")
RECIPE = PROJECT / "examples" / "gibleed" / "recipe.toml"


def test_files_and_postgresql_give_the_published_hazard_ratio(shared_data, postgres):
    folder, tables = shared_data / "omop" / "gibleed", {}
    for path in folder.iterdir():
        frame = pd.read_csv(path).rename(columns=str.lower)
        dates = {name: "datetime64[s]" for name in frame if name.endswith("_date")}
        tables[path.name.removesuffix(".csv.gz")] = frame.astype(dates)
    from_files, from_database = (dissd.extract(RECIPE, one) for one in (folder, postgres(tables)))
    assert from_files.columns.equals(from_database.columns)
    assert from_files.equals(from_database)
    assert from_files.attrs == from_database.attrs
    assert from_files.groupby("treatment").bleed.sum().to_dict() == {
        "celecoxib": 355,
        "diclofenac": 124,
    }
    assert not from_files.columns.str.contains("_1118084_|_1124300_").any()
    crude = from_files[["bleed", "bleed_days", "treatment"]]
    result = dissd.fit(
        [crude], formula="Surv(bleed_days, bleed) ~ treatment", loss="cox", ties="breslow"
    )
    assert result.table.estimate.item() == pytest.approx(math.log(1.3461235), abs=1e-7)
