"""Write four simulated hospitals' exports, each untidy in its own way, for docs/guide/tutorial.md.

Usage: python untidy_sites.py [FOLDER]
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

ODDS_RATIOS = {"age": 1.04, "male": 1.5, "former": 1.3, "current": 2.2, "crp": 1.05}
"""The truth. Body mass index and cholesterol have no effect."""
MG_PER_DL = 38.67


def patients(rng: np.random.Generator, rows: int, baseline: float) -> pd.DataFrame:
    days = pd.to_timedelta(rng.integers(0, 365, rows), "D")
    frame = pd.DataFrame(
        {
            "patient_id": [f"P{k:06}" for k in rng.choice(10**6, rows, replace=False)],
            "admitted": (pd.Timestamp("2024-01-01") + days).strftime("%Y-%m-%d"),
            "age": rng.normal(66, 12, rows).clip(18, 99).astype(int),
            "sex": rng.choice(["female", "male"], rows),
            "smoking": rng.choice(["never", "former", "current"], rows, p=[0.5, 0.3, 0.2]),
            "bmi": rng.normal(27, 4, rows).round(1),
            "cholesterol": rng.normal(5.2, 0.9, rows).round(1),
            "crp": (0.5 + rng.gamma(1.5, 4, rows)).round(1),
        }
    )
    values = {"age": frame.age - 66, "male": frame.sex == "male", "crp": frame.crp}
    values |= {level: frame.smoking == level for level in ("former", "current")}
    log_odds = baseline + sum(np.log(ratio) * values[name] for name, ratio in ODDS_RATIOS.items())
    frame["readmitted"] = np.where(rng.logistic(size=rows) < log_odds, "yes", "no")
    frame["bmi"] = frame.bmi.mask(rng.random(rows) < 0.04)
    return frame


def write_sites(folder: Path) -> None:
    rng = np.random.default_rng(0)
    folder.mkdir(parents=True, exist_ok=True)

    # Tidy, except that follow-up is incomplete.
    north = patients(rng, 900, -1.6)
    north.loc[870:, "readmitted"] = None
    north.to_csv(folder / "north.csv", index=False)

    # A continental spreadsheet: a title, semicolons, decimal commas, capitals and Windows text.
    south = patients(rng, 700, -1.2).rename(columns=str.upper)
    south["SMOKING"] = south.SMOKING.str.capitalize()
    body = south.to_csv(index=False, sep=";", decimal=",", lineterminator="\r\n")
    (folder / "south.csv").write_bytes(f"Réadmissions à 30 jours\r\n\r\n{body}".encode("cp1252"))

    # Tabs in UTF-16, the columns in another order, its own labels for sex, and NA for a gap.
    east = patients(rng, 600, -1.9).iloc[:, ::-1]
    east["sex"] = east.sex.str[0].str.upper()
    east.to_csv(folder / "east.tsv", index=False, sep="\t", na_rep="NA", encoding="utf-16")

    # Cholesterol in other units, -99 for a gap, and a word among the numbers.
    west = patients(rng, 400, -1.5).fillna({"bmi": -99}).astype({"crp": object})
    west["cholesterol"] = (west.cholesterol * MG_PER_DL).round()
    west.loc[[41, 207], "crp"] = "haemolysed"
    west.to_csv(folder / "west.csv", index=False)


if __name__ == "__main__":
    target = Path(sys.argv[1] if len(sys.argv) > 1 else "sites")
    write_sites(target)
    print(f"Wrote north.csv, south.csv, east.tsv and west.csv in {target}")
