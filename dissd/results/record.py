"""The fixed parts of a result's record, which is what `result.json` holds."""

import json

from dissd.support.types import Json

FORMAT = 1
VALID = ("converged", "completed")
TERM_COLUMNS = (
    "estimate",
    "se",
    "ci_low",
    "ci_high",
    "p_value",
    "p_adjusted",
    "selected",
    "coefficient",
)
MOST_COVARIANCE_TERMS = 1000
"""The covariance grows with the square of its terms, and every site receives the record."""


def site_term(site: str) -> str:
    """The name of a site's own intercept."""
    return f"site[{site}]"


def to_text(record: Json) -> str:
    return json.dumps(record, allow_nan=False, indent=1)


def cause_of_failure(record: Json) -> str:
    """Why a fit has no valid answer. The format keeps that warning last."""
    return str(record["warnings"][-1])
