"""Running recipes, and a tiny source of plain events."""

import warnings

import tomli_w

import dissd

RECIPE = {
    "layout": "events",
    "cohort": {"treatment": {"new": ["N"], "old": ["O"]}},
    "outcomes": {"bleed": ["B"]},
    "covariates": {"windows": [30]},
}
PATIENTS = """patient,birth_date,sex,start_date,end_date,death_date
1,1950-06-01,F,2019-01-01,2020-12-31,
2,1960-06-01,M,2019-01-01,2020-12-31,2020-03-10
"""
EVENTS = """patient,date,code,value,unit
1,2020-03-01,N,,
1,2020-02-20,flu,,
1,2020-03-05,B,,
2,2020-03-01,O,,
"""


def extracted(folder, source, recipe, **options):
    """The table and the notices."""
    (folder / "recipe.toml").write_text(tomli_w.dumps({"format": 1, **recipe}), "utf-8")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        frame = dissd.extract(folder / "recipe.toml", source, **options)
    return frame, [str(one.message) for one in caught if one.category is UserWarning]


def from_events(folder, recipe=None, out=None, **files):
    for name, text in ({"patients": PATIENTS, "events": EVENTS} | files).items():
        if text is not None:
            (folder / f"{name}.csv").write_text(text, "utf-8")
    return extracted(folder, folder, RECIPE | (recipe or {}), out=out)
