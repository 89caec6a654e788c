"""What to write in place of R's spellings. None is translated, as some differ in meaning."""

import re

_NATURAL = 'write cr(x, df=4, constraints="center") for a natural cubic spline'
_CONDITION = 'write a condition such as I(age > 60) or I((ward == "a") | (ward == "b"))'
_RANDOM = "use --random-intercepts or --site-intercepts for the sites, or --cluster for patients"

_FUNCTIONS = {
    ("factor", "as.factor", "ordered"): "write C(x) for a factor",
    ("relevel",): 'write C(x, Treatment("level")) for another reference',
    ("ns", "rcs", "s", "pspline"): _NATURAL,
    ("ifelse", "cut"): _CONDITION,
    ("as.numeric", "as.integer"): "write I(x), or give the column's type in a codebook",
    ("pmin", "pmax"): "write minimum(a, b) or maximum(a, b)",
    ("c",): "write a list as [50, 60]",
    ("cluster",): "use --cluster COLUMN",
    ("frailty",): "each site has its own baseline hazard, and --cluster is for repeated patients",
    ("cbind",): "give one row for each patient, with an outcome of 0 or 1",
    ("tt",): "split the rows in time, and write Surv(start, stop, event)",
}
_ADVICE = {
    r"%in%": _CONDITION,
    **{
        rf"(?<![\w.])({'|'.join(map(re.escape, names))})\s*\(": advice
        for names, advice in _FUNCTIONS.items()
    },
    r"\w\s*\([^()]*(\([^()]*\)[^()]*)*\^": "write a power as I(age ** 2)",
    r"=\s*(TRUE|FALSE)\b": "write True or False",
    r"!(?!=)": "write ~ for not, as in I(~(age > 60))",
}


def advice_for(formula: str) -> str | None:
    """For a formula or a piece that was refused. Quoted names must be masked."""
    if re.search(r"(?<![\w\s])\s*\(\s*[01]\s*\|", formula):
        return f"for a random intercept, {_RANDOM}"
    if re.search(r"[~+]\s*\([^()]*\|[^()]*\)", formula):
        return f"there are no random slopes, but --by-site compares the sites; {_RANDOM}"
    return next((advice for sign, advice in _ADVICE.items() if re.search(sign, formula)), None)
