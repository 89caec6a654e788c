"""The one table of what does not combine. All else does, on every runtime and under secure sums."""

from collections.abc import Callable
from typing import Any

from dissd.support.errors import InputError

FEATURES: dict[str, Callable[[Any], object]] = {
    "--weights": lambda options: options.weights is not None,
    "--cluster": lambda options: options.cluster is not None,
    "--firth": lambda options: options.firth,
    "--impute": lambda options: options.impute is not None,
    "--proxy": lambda options: options.proxy,
    "--labelled-by": lambda options: options.labelled_by is not None,
    "--exposure": lambda options: options.exposure is not None,
    "--select grouped": lambda options: options.select == "grouped",
    "--select elastic-net": lambda options: options.select == "elastic-net",
    "--by-site": lambda options: options.by_site,
    "--validate": lambda options: options.validate,
    "--random-intercepts": lambda options: options.random_intercepts,
    "--site-intercepts": lambda options: options.site_intercepts,
    "--no-intercept": lambda options: not options.intercept,
    "--se model": lambda options: options.se == "model",
    "--method paper": lambda options: options.method == "paper",
    "--loss cox": lambda options: options.family.has_follow_up,
    "--loss negative-binomial": lambda options: options.family.loss_type.has_shape,
    "--competing": lambda options: options.competing is not None,
    "a loss without a link": lambda options: not options.family.has_link,
    "a robust loss": lambda options: options.is_robust,
}

_PUBLISHED = "it is the published algorithm, which has none; use the default method"
_STRATIFIED = "each site has its own baseline hazard in place of an intercept; leave the option out"

REFUSED = {
    ("--weights", "--se model"): "sampling weights need a sandwich; leave --se out",
    ("--weights", "--random-intercepts"): (
        "weights bias the spread of the intercepts; use --site-intercepts"
    ),
    ("--weights", "--method paper"): _PUBLISHED,
    ("--cluster", "--se model"): "clusters need a sandwich; leave --se out",
    ("--cluster", "--method paper"): _PUBLISHED,
    ("--firth", "a loss without a link"): "it is for the logistic and Poisson losses",
    ("--firth", "--random-intercepts"): "it is not defined for a marginal likelihood",
    ("--firth", "--method paper"): _PUBLISHED,
    ("--exposure", "--method paper"): _PUBLISHED,
    ("--select grouped", "--method paper"): _PUBLISHED,
    ("--select elastic-net", "--method paper"): _PUBLISHED,
    ("--select elastic-net", "--firth"): "its own penalty keeps every estimate finite",
    ("--select elastic-net", "--random-intercepts"): (
        "a marginal likelihood has no loss for each held-out row; use --site-intercepts"
    ),
    ("--impute", "--method paper"): _PUBLISHED,
    ("--impute", "--competing"): "the imputation models know of one kind of event alone",
    ("--validate", "--method paper"): (
        "it rests on the master site, which cannot be held out; use the default method"
    ),
    ("--random-intercepts", "a robust loss"): "that has no likelihood; use --site-intercepts",
    (
        "--random-intercepts",
        "--site-intercepts",
    ): "each gives the sites their baselines; choose one",
    ("--random-intercepts", "--no-intercept"): "they vary about a shared intercept",
    ("--random-intercepts", "--method paper"): _PUBLISHED,
    ("--loss cox", "--site-intercepts"): _STRATIFIED,
    ("--loss cox", "--random-intercepts"): _STRATIFIED,
    ("--loss cox", "--no-intercept"): _STRATIFIED,
    ("--loss cox", "--firth"): "a term that separates the events is penalised without it",
    ("--loss cox", "--method paper"): _PUBLISHED,
    ("--loss negative-binomial", "--firth"): "a term whose rows count nothing is penalised anyway",
    ("--loss negative-binomial", "--method paper"): _PUBLISHED,
}

_BY_LABELS = "it needs each row's own outcome; fit the labelled rows alone for that"
_WITHOUT_PROXIES = {
    "--loss cox": "a time to an event cannot be corrected row by row",
    "a robust loss": "only a mean can be corrected; use a linear, logistic or count loss",
    "--method paper": _PUBLISHED,
    "--se model": "corrected predictions need a sandwich; leave --se out",
    "--random-intercepts": "corrected predictions have no likelihood; use --site-intercepts",
    "--firth": "corrected predictions have no likelihood to penalise",
    "--impute": "the imputations would have to draw on the proxies; fill the terms' gaps first",
    "--select grouped": "groups are not judged on corrected predictions; use sparse, with --keep",
    "--by-site": _BY_LABELS,
    "--validate": _BY_LABELS,
}
REFUSED |= {
    (option, other): reason
    for option in ("--proxy", "--labelled-by")
    for other, reason in _WITHOUT_PROXIES.items()
}


def check_combinations(options: Any) -> None:
    for (first, second), reason in REFUSED.items():
        if FEATURES[first](options) and FEATURES[second](options):
            raise InputError(f"{first} does not go with {second}: {reason}")
