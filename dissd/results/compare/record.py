"""The fixed parts of a comparison's record, which is what `comparison.json` holds."""

from dissd.protocol.queries.compare import BINS

FORMAT = 1
KIND = "compare"
RECORD, EFFECTS, BALANCE, PAGE = FILES = (
    "comparison.json",
    "effects.csv",
    "balance.csv",
    "comparison.html",
)
EQUIPOISE = slice(round(0.3 * BINS), round(0.7 * BINS))
"""The bins of the preference score in which either treatment is a real choice."""
MEANS = ("untreated", "treated", "untreated_weighted", "treated_weighted")
"""The keys of a term's means in `balance`."""
EFFECT_KEYS = ("outcome", "estimator", "measure", "estimate", "se", "ci_low", "ci_high", "p_value")
