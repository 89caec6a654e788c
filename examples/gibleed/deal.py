"""Deal an OMOP folder's patients in turn to three sites, each with the whole vocabulary.

python deal.py FOLDER
"""

import sys
from pathlib import Path

import pandas as pd

for path in sorted(Path(sys.argv[1]).glob("*.csv*")):
    table = pd.read_csv(path, dtype=str, keep_default_na=False).rename(columns=str.lower)
    for turn, site in enumerate(["north", "south", "west"]):
        own = table[table.person_id.astype(int) % 3 == turn] if "person_id" in table else table
        Path(f"{site}-omop").mkdir(exist_ok=True)
        own.to_csv(Path(f"{site}-omop", path.name.removesuffix(".gz")), index=False)
