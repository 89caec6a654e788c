"""The public data sets, against the terms and row counts of their reference fits."""

import json
from functools import cache

import numpy as np
import pytest

from dissd.data.read.sources import read_table

read_once = cache(read_table)


def test_every_reference_model_has_its_terms_rows_and_least_squares(shared_data, study):
    models = json.loads((shared_data / "references.json").read_text())["models"]
    for name, model in models.items():
        tables = {(shared_data / f).stem: read_once(shared_data / f) for f in model["files"]}
        if model.get("site_column"):
            (whole,) = tables.values()
            tables = whole.split(model["site_column"])
        agreed = study(tables, formula=model["formula"], loss=model["loss"])
        agreed.drop_empty_levels()
        expected = model["pooled"]["coefficients"]
        assert ["Intercept", *agreed.design.terms] == [c["term"] for c in expected], name
        rows = dict(zip(tables, agreed.rows, strict=True))
        assert sum(len(r.x) for r in rows.values()) == model["n_complete"], name
        for site, count in (model.get("n_complete_by_site") or {}).items():
            assert len(rows[site].x) == count, (name, site)
        for r in rows.values():
            assert r.total == len(r.x) + len(r.unlabelled) + r.dropped.sum()
        if model["loss"] == "linear":
            x = np.column_stack([np.ones(model["n_complete"]), agreed.stacked("x")])
            fitted = np.linalg.lstsq(x, agreed.stacked("y"))[0]
            for value, c in zip(fitted, expected, strict=True):
                assert value == pytest.approx(c["estimate"], abs=1e-6 * c["se_hc0"]), name
