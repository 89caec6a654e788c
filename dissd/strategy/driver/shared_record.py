"""The result as a site receives it. What another site told only the coordinator is left out."""

from dissd.results.record import TERM_COLUMNS, site_term
from dissd.support.notices import Code
from dissd.support.types import Json

_COMPARISONS = ("by_site", "leave_one_out", "heterogeneity", "arms")
_ABOUT_SITES = (Code.LOST_ROWS, Code.IDLE_SITE, Code.BY_SITE, Code.POOL, Code.VALIDATION)
_OPEN_FACTS = ("name", "bytes_sent", "bytes_received")
_WITHHELD = dict.fromkeys(TERM_COLUMNS) | {"selected": False, "reason": "it is another site's own"}


def record_for(site: str, record: Json) -> Json:
    shared = {key: value for key, value in record.items() if key not in _COMPARISONS}
    others = {entry["name"] for entry in record["sites"]} - {site}
    shared["sites"] = [
        {k: v if k in _OPEN_FACTS or entry["name"] == site else None for k, v in entry.items()}
        for entry in record["sites"]
    ]
    if "terms" in record:
        hidden = set(map(site_term, others))
        shared["terms"] = [
            {"name": t["name"], **_WITHHELD} if t["name"] in hidden else t for t in record["terms"]
        ]
    for key in record.keys() & {"validation", "site_effects"}:
        shared[key] = [row for row in record[key] if row["site"] not in others]
    if rows := shared.get("validation"):  # The extremes are other sites' own figures.
        shared["validation"] = [
            {k: v for k, v in row.items() if k != "between_sites"} for row in rows
        ]
    if (pool := record.get("settings", {}).get("pool", {})).get("sites"):
        unsized = {key: value for key, value in pool.items() if key not in ("rows", "penalty")}
        shared["settings"] = record["settings"] | {"pool": unsized}
    if proxy := record.get("proxy"):
        shared["proxy"] = proxy | {"more_reviews": None}
    if "notices" in record:
        shared["notices"] = [n for n in record["notices"] if n["code"] not in _ABOUT_SITES]
        shared["warnings"] = [notice["text"] for notice in shared["notices"]]
    return shared
