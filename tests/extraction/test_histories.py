"""The extracted table against a plain loop, over random histories with events on every edge."""

import random
from datetime import date, timedelta

import pandas as pd
import pytest
from extracting import extracted

PARENTS = {
    11: [10],
    12: [10],
    10: [9],
    21: [20],
    20: [9],
    31: [30],
    41: [40],
    42: [40, 41],
    51: [9],
}
ARMS, BLEED, WEIGHT, WASHOUT = {"new": 10, "old": 20}, 30, 70, 10
CODES = {"drug": [10, 11, 12, 20, 21, 51], "condition": [30, 31, 41, 42, 43], "procedure": [60]}
EDGES = [-366, -365, -364, -31, -30, -29, -11, -10, -9, -1, 0, 1, 19, 20, 21]
RECIPE = {
    "cohort": {"washout": WASHOUT, "treatment": {arm: [code] for arm, code in ARMS.items()}},
    "outcomes": {"bleed": [BLEED], "died": "death"},
    "covariates": {"windows": [365, 30], "measurements": {"weight": [WEIGHT]}},
}


def lineage(code):
    return {code}.union(*map(lineage, PARENTS.get(code, ())))


def histories(seed, count=400):
    rng = random.Random(seed)
    for k in range(count):
        anchor = date(2020, 1, 1) + timedelta(rng.randrange(700))

        def day(anchor=anchor, among=EDGES):
            return anchor + timedelta(rng.choice(among))

        events = [("drug", rng.choice([10, 11, 12, 20, 21, 51]), anchor)]
        for domain in rng.choices(list(CODES), [1, 5, 1], k=rng.randrange(7)):
            events.append((domain, rng.choice(CODES[domain]), day()))
        yield {
            "id": 900_000_000_000_000_000 + k,
            "born": rng.randrange(1930, 2000),
            "sex": rng.choice([8507, 8532, 0]),
            "periods": [
                (day(among=[-900]), day(among=[-400, -365])),
                (day(among=[-360, -360, -11, -10, -9, 0, 1]), day(among=[-1, 0, 1, 20, 20, 400])),
            ],
            "death": day(among=[-1, 0, 19, 20, 21]) if rng.random() < 0.3 else None,
            "events": events,
            "weights": [(day(), rng.randrange(50, 90)) for _ in range(rng.randrange(4))],
        }


def by_a_plain_loop(patient):
    events, death = patient["events"], patient["death"]
    uses = {(day, arm) for _, code, day in events for arm in ARMS if ARMS[arm] in lineage(code)}
    first = sorted(use for use in uses if use[0] == min(uses)[0])
    if len(first) != 1:
        return None
    ((index, arm),) = first
    ends = [
        end for start, end in patient["periods"] if (index - start).days >= WASHOUT and end >= index
    ]
    if not ends or (death and death < index):
        return None
    end = min(ends[0], death or date.max)
    row = {"person_id": patient["id"], "treatment": arm, "age": index.year - patient["born"]}
    row["sex"] = {8507: "male", 8532: "female"}.get(patient["sex"])
    row |= {"died": death == end, "died_days": (end - index).days + 1}
    bleeds = [day for _, code, day in events if BLEED in lineage(code) and day <= end]
    if all(day >= index for day in bleeds):
        row |= {"bleed": bool(bleeds), "bleed_days": (min([*bleeds, end]) - index).days + 1}
    weights = [(day, value) for day, value in patient["weights"] if 1 <= (index - day).days <= 365]
    if last := [value for day, value in weights if day == max(weights)[0]]:
        row["weight"] = sum(last) / len(last)
    for domain, code, day in events:
        for window in (365, 30):
            if 1 <= (index - day).days <= window and lineage(code).isdisjoint(ARMS.values()):
                row |= {f"{domain}_{own}_{window}": 1 for own in lineage(code) - {9}}
    return {name: value for name, value in row.items() if value}


def as_omop(patients):
    def table(columns, rows):
        frame = pd.DataFrame(list(rows), columns=columns.split())
        return frame.astype({name: "datetime64[s]" for name in frame if name.endswith("date")})

    def events(domain, day):
        rows = ((p["id"], c, d) for p in patients for own, c, d in p["events"] if own == domain)
        return table(f"person_id {domain}_concept_id {day}", rows)

    links = [
        (above, code) for code in PARENTS for above in lineage(code) if above != code or code % 2
    ]
    return {
        "person": table(
            "person_id year_of_birth gender_concept_id",
            ((p["id"], p["born"], p["sex"]) for p in patients),
        ),
        "observation_period": table(
            "person_id observation_period_start_date observation_period_end_date",
            ((p["id"], *period) for p in patients for period in p["periods"]),
        ),
        "death": table(
            "person_id death_date", ((p["id"], p["death"]) for p in patients if p["death"])
        ),
        "drug_exposure": events("drug", "drug_exposure_start_date"),
        "condition_occurrence": events("condition", "condition_start_date"),
        "procedure_occurrence": events("procedure", "procedure_date"),
        "measurement": table(
            "person_id measurement_concept_id measurement_date value_as_number unit_concept_id",
            ((p["id"], WEIGHT, day, float(kg), 9529) for p in patients for day, kg in p["weights"]),
        ),
        "concept_ancestor": table("ancestor_concept_id descendant_concept_id", links),
        "concept": table("concept_id concept_name", [(41, "Sinusitis")]),
    }


def stored(tables, engine, folder, request):
    if engine == "postgres":
        return request.getfixturevalue("postgres")(tables)
    if engine == "sqlite":
        import sqlite3

        database = sqlite3.connect(folder / "cdm.db")
        for name, frame in tables.items():  # With dates as OHDSI's tools store them.
            seconds = {k: frame[k].astype("int64") * 1.0 for k in frame if k.endswith("date")}
            frame.assign(**seconds).to_sql(name, database, index=False)
        database.close()
    if engine == "duckdb":
        import duckdb

        with duckdb.connect(folder / "cdm.db") as database:
            for name, frame in tables.items():
                database.from_df(frame).create(name)
    for name, frame in tables.items() if engine in ("csv", "parquet") else ():
        getattr(frame, f"to_{engine}")(folder / f"{name.upper()}.{engine}", index=False)
    return folder if engine in ("csv", "parquet") else folder / "cdm.db"


def assert_as_the_loop(frame, patients):
    found = [
        {k: v for k, v in row.items() if pd.notna(v) and v} for row in frame.to_dict("records")
    ]
    expected = [row for row in map(by_a_plain_loop, patients) if row]
    assert len(expected) > len(patients) / 4
    assert found == expected
    assert frame.bleed.isna().equals(frame.bleed_days.isna())
    assert sum(removed for _, removed, _ in frame.attrs["steps"]) == len(patients) - len(frame)


@pytest.mark.parametrize(
    ("seed", "engine"), list(enumerate(["csv", "parquet", "duckdb", "sqlite", "postgres"]))
)
def test_the_table_is_that_of_a_plain_loop(tmp_path, request, seed, engine):
    patients = list(histories(seed))
    source = stored(as_omop(patients), engine, tmp_path, request)
    before = source.read_bytes() if engine in ("duckdb", "sqlite") else None
    frame, _ = extracted(tmp_path, source, RECIPE)
    assert_as_the_loop(frame, patients)
    assert before is None or source.read_bytes() == before
