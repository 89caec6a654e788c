"""`dissd extract` against hand-written DuckDB SQL that writes the same table.

python -m benchmarks.extract [--patients 500000] [--codes 1000]
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import duckdb

from benchmarks.measuring import machine

EVENTS = {
    "condition": ("condition_occurrence", "condition_start_date", 20),
    "drug": ("drug_exposure", "drug_exposure_start_date", 13),
    "procedure": ("procedure_occurrence", "procedure_date", 6),
}
"""Each domain's table, its date, and its events for each patient. The treatment is the 40th."""
RECIPE = """format = 1
cohort = { washout = 365, treatment = { new = [1], old = [2] } }
outcomes = { bleed = [1000099] }
covariates = { windows = [365, 30] }
"""


def write_source(folder, patients, codes):
    """Five years of events, with a few common codes and many rare. Ten codes share an ancestor."""
    database, each = duckdb.connect(), codes // 3

    def save(name, query):
        database.execute(f"COPY ({query}) TO '{folder / name}.parquet'")

    def draw(salt, size):
        return f"(hash(range, {salt}) % {size})::BIGINT"

    people = f"FROM range({patients})"
    save(
        "person",
        f"SELECT range person_id, 1940 + {draw(1, 50)} year_of_birth, "
        f"8507 + 25 * {draw(2, 2)} gender_concept_id {people}",
    )
    save(
        "observation_period",
        "SELECT range person_id, DATE '2015-01-01' observation_period_start_date, "
        f"DATE '2019-12-31' observation_period_end_date {people}",
    )
    save(
        "death",
        f"SELECT range person_id, DATE '2019-06-01' death_date {people} WHERE range % 50 = 0",
    )
    for k, (domain, (table, day, count)) in enumerate(EVENTS.items(), 1):
        code = f"{k}000000 + floor({each} * ({draw(k + 10, 10**6)} / 1e6) ** 3)::BIGINT"
        query = (
            f"SELECT {draw(k + 20, patients)} person_id, {code} {domain}_concept_id, "
            f"DATE '2015-01-01' + {draw(k + 30, 1826)}::INT {day} FROM range({patients * count})"
        )
        treated = f"SELECT range, 1 + range % 2, DATE '2016-01-01' + {draw(3, 1000)}::INT {people}"
        save(table, f"{query} UNION ALL {treated}" if domain == "drug" else query)
    leaves = f"(SELECT a.range * 1000000 + b.range code FROM range(1, 4) a, range({each}) b)"
    save(
        "concept_ancestor",
        "SELECT unnest([code, 10000000 + code // 10]) ancestor_concept_id, "
        f"code descendant_concept_id FROM {leaves}",
    )
    save("concept", f"SELECT code concept_id, 'Concept ' || code concept_name FROM {leaves}")
    (folder / "recipe.toml").write_text(RECIPE)


def by_hand(folder, is_wide):
    """It checks nothing, and knows this source's shape. A bit string is quicker than PIVOT."""
    os.chdir(folder)
    database = duckdb.connect()
    events = " UNION ALL ".join(
        f"SELECT '{domain}' AS domain, person_id, {domain}_concept_id code, {day} AS day "
        f"FROM '{table}.parquet'"
        for domain, (table, day, _) in EVENTS.items()
    )
    database.execute(f"""
        CREATE VIEW events AS {events};
        CREATE TABLE cohort AS
        SELECT person_id, treatment, began, year(began) - year_of_birth age, gender_concept_id sex,
            least(observation_period_end_date, death_date) ended
        FROM (SELECT person_id, min(day) began, arg_min(code, day) treatment
              FROM events WHERE domain = 'drug' AND code IN (1, 2) GROUP BY 1)
        JOIN 'person.parquet' USING (person_id) JOIN 'observation_period.parquet' USING (person_id)
        LEFT JOIN 'death.parquet' USING (person_id)
        WHERE began BETWEEN observation_period_start_date + 365 AND ended;
        CREATE TABLE patients AS
        SELECT person_id, treatment, age, sex,
            if(day < began, NULL, coalesce(day <= ended, false)::INT) bleed,
            if(day < began, NULL, least(day, ended) - began + 1) bleed_days
        FROM cohort LEFT JOIN
            (SELECT person_id, min(day) AS day FROM events WHERE code = 1000099 GROUP BY 1)
        USING (person_id);
        CREATE TABLE held AS
        SELECT person_id, domain, ancestor_concept_id code, min(began - day) ago
        FROM events JOIN cohort USING (person_id)
        JOIN 'concept_ancestor.parquet' ON code = descendant_concept_id
        WHERE began - day BETWEEN 1 AND 365 GROUP BY ALL;
    """)
    if not is_wide:
        database.execute("COPY patients TO 'patients.out' (FORMAT parquet)")
        database.execute("COPY held TO 'held.out' (FORMAT parquet)")
        return
    names = database.execute("""
        CREATE TABLE names AS SELECT *, (row_number() OVER () - 1)::INT place
        FROM (SELECT DISTINCT domain, code, days FROM held
              JOIN (VALUES (365), (30)) w(days) ON ago <= days);
        SELECT concat_ws('_', domain, code, days), place FROM names
    """).fetchall()
    columns = (f"coalesce(get_bit(bits, {place}), 0)::TINYINT {name}" for name, place in names)
    database.execute(f"""
        COPY (SELECT patients.*, {", ".join(columns)} FROM patients LEFT JOIN (
            SELECT person_id, bitstring_agg(place, 0, {len(names)}) bits
            FROM held JOIN names USING (domain, code) WHERE ago <= days GROUP BY 1
        ) USING (person_id)) TO 'by_hand.out' (FORMAT parquet, COMPRESSION zstd)
    """)


def measured(*arguments):
    """Seconds on the clock and of the processors, and the peak memory in GB."""
    start = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, "-m", *map(str, arguments)], stdout=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{arguments} failed")
    return time.perf_counter() - start, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 2**20


def same_totals(first, second):
    import pyarrow.compute as pc
    import pyarrow.parquet as pq

    files = [pq.ParquetFile(path) for path in (first, second)]
    names = [sorted({*file.schema.names} - {"treatment", "sex"}) for file in files]
    sample = ["bleed", "bleed_days", "age", *names[0][3::40]]
    totals = [[pc.sum(column).as_py() for column in file.read(sample)] for file in files]
    return names[0] == names[1] and totals[0] == totals[1], len(names[0])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--patients", type=int, default=500_000)
    parser.add_argument("--codes", type=int, default=1000)
    parser.add_argument("--by-hand", nargs=2, help=argparse.SUPPRESS)
    chosen = parser.parse_args()
    if chosen.by_hand:
        return by_hand(chosen.by_hand[0], chosen.by_hand[1] == "wide")
    print(machine())
    for patients in (chosen.patients // 10, chosen.patients):
        with tempfile.TemporaryDirectory() as name:
            write_source(folder := Path(name), patients, chosen.codes)
            out = folder / "table.parquet"
            runs = {
                "dissd extract": ("dissd", "extract", folder / "recipe.toml", folder, "--out", out),
                "SQL, the same table": ("benchmarks.extract", "--by-hand", folder, "wide"),
                "SQL, left long": ("benchmarks.extract", "--by-hand", folder, "long"),
            }
            for title, arguments in runs.items():
                figures = "{:7.1f} s {:7.1f} CPU s {:6.2f} GB".format(*measured(*arguments))
                print(f"{40 * patients:>11,} events  {title:<20}{figures}", flush=True)
            print(
                "same totals: {}, in {:,} columns".format(*same_totals(out, folder / "by_hand.out"))
            )
    return None


if __name__ == "__main__":
    main()
