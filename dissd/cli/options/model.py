"""The options that define an analysis, shared by every command that takes one."""

from typing import Annotated, Any

import typer

from dissd.cli.options.groups import option_group

_MODEL, _SELECTION, _INFERENCE = "Model", "Selection", "Inference"
_SURVIVAL, _PAPER, _RUN = "Survival (--loss cox)", "The paper's method", "Running"
_PRIVACY = "Differential privacy"


def _option(kind: Any, panel: str, text: str, metavar: str | None = None, *names: str) -> Any:
    default = {"metavar": metavar, "rich_help_panel": panel, "show_default": False}
    return Annotated[kind | None, typer.Option(*names, help=text, **default)]  # type: ignore[arg-type]


def _switch(name: str, panel: str, text: str) -> Any:
    return _option(bool, panel, text, None, name)


# Each defaults to None, which leaves the choice to `Options`.
_OPTIONS = {
    "outcome": _option(str, _MODEL, "The outcome. All other columns are candidates.", "COLUMN"),
    "formula": _option(str, _MODEL, "A model such as 'died ~ age + sex'.", "FORMULA"),
    "loss": _option(
        str,
        _MODEL,
        "linear (default), huber, median, quantile, logistic, poisson, negative-binomial or cox.",
        "LOSS",
    ),
    "exclude": _option(list[str], _MODEL, "Leave a column out. Repeatable.", "COLUMN"),
    "event": _option(str, _MODEL, "The value of the outcome that is the event.", "LABEL"),
    "time": _option(str, _SURVIVAL, "The time to the --outcome, or to censoring.", "COLUMN"),
    "competing": _option(
        str, _SURVIVAL, "For a status with several causes: cause-specific or fine-gray.", "MODEL"
    ),
    "censored": _option(str, _SURVIVAL, "With --competing, the status for no event.", "LABEL"),
    "ties": _option(str, _SURVIVAL, "efron (default) or breslow.", "RULE"),
    "time_grid": _option(str, _SURVIVAL, "Landmarks for the curves, such as 30,180,365.", "TIMES"),
    "site_intercepts": _switch("--site-intercepts", _MODEL, "Give each site its own intercept."),
    "random_intercepts": _switch(
        "--random-intercepts", _MODEL, "Give each site a normal intercept. It suits tiny sites."
    ),
    "weights": _option(str, _MODEL, "Sampling or inverse-probability weights.", "COLUMN"),
    "firth": _switch("--firth", _MODEL, "Put Firth's penalty on all terms."),
    "impute": _option(int, _MODEL, "Use rows with gaps, by M imputations, such as 20.", "M"),
    "proxy": _option(
        list[str],
        _MODEL,
        "A stand-in for the outcome that unlabelled rows have. Repeatable.",
        "COLUMN",
    ),
    "labelled_by": _option(
        str, _MODEL, "The strata by which rows were chosen for labels.", "COLUMN"
    ),
    "intercept": _switch(" /--no-intercept", _MODEL, "Fit no intercept."),
    "quantile": _option(float, _MODEL, "The level for --loss quantile, such as 0.9.", "LEVEL"),
    "delta": _option(float, _MODEL, "Huber's δ in the outcome's units. Default: from the data."),
    "bandwidth": _option(float, _MODEL, "Smoothing of the median, in the outcome's units."),
    "select": _option(
        str,
        _SELECTION,
        "sparse, grouped (whole factors and splines, and main effects under their interactions), "
        "elastic-net (for many weak effects), all, or auto (default), which chooses among them.",
        "MODE",
    ),
    "l1_ratio": _option(float, _SELECTION, "The elastic net's share of lasso (0.5).", "SHARE"),
    "keep": _option(list[str], _SELECTION, "Never drop this term or factor. Repeatable.", "TERM"),
    "method": _option(str, _SELECTION, "default, or paper for the published algorithm.", "METHOD"),
    "penalty": _option(float, _SELECTION, "SCIO's λ. Default: from the pool's size."),
    "master": _option(str, _SELECTION, "The master site. Default: the largest.", "SITE"),
    "sharded": _switch("--sharded", _SELECTION, "Share the precision matrix out among the sites."),
    "max_rounds": _option(int, _SELECTION, "Give up after this many fitting rounds (50)."),
    "se": _option(str, _INFERENCE, "robust (default), hc0, model, or cluster (by site).", "KIND"),
    "cluster": _option(str, _INFERENCE, "Rows with one value are one patient.", "COLUMN"),
    "confidence": _option(float, _INFERENCE, "The level of the intervals (0.95)."),
    "adjust": _option(
        str, _INFERENCE, "holm (default), bh (Benjamini-Hochberg) or none.", "METHOD"
    ),
    "exposure": _option(
        str, _INFERENCE, "The term of interest: kept, unadjusted, and standardised.", "TERM"
    ),
    "test": _option(list[str], _INFERENCE, "Test a factor's terms jointly. Repeatable.", "FACTOR"),
    "contrast": _option(list[str], _INFERENCE, "Estimate a sum like '2*a - b'. Repeatable.", "SUM"),
    "by_site": _switch(
        "--by-site", _INFERENCE, "Add each site's estimates, heterogeneity and leave-one-site-out."
    ),
    "validate": _switch(
        "--validate", _INFERENCE, "Fit without each site in turn, and judge the predictions there."
    ),
    "steps": _option(int, _PAPER, "The number of steps (5)."),
    "start": _option(str, _PAPER, "local (default), random or proximal.", "START"),
    "start_penalty": _option(float, _PAPER, "λ₀ of the start. Default: from the data."),
    "threshold": _option(float, _PAPER, "τ on the standardised scale. Default: from the data."),
    "standardise": _switch(" /--no-standardise", _PAPER, "Use the columns as they are."),
    "seed": _option(
        int, _MODEL, "The seed of the imputations, or of the paper's random start (0)."
    ),
    "private": _option(float, _PRIVACY, "Differential privacy at this ε, such as 3.", "EPSILON"),
    "privacy_delta": _option(float, _PRIVACY, "The guarantee's δ (1e-6).", "DELTA"),
    "honest_sites": _option(int, _PRIVACY, "Sites trusted to add noise. Default: two thirds.", "N"),
    "secure_sums": _switch("--secure-sums", _RUN, "Mask sites' sums, so that only totals show."),
    "timeout": _option(float, _RUN, "The longest wait for a site (600).", "SECONDS"),
}

with_model_options = option_group("model", _OPTIONS)
_LEAST_CELL = _option(int, _RUN, "Publish no count below this, as sites do. Default: all.", "ROWS")
with_fit_options = option_group("model", _OPTIONS | {"least_cell": _LEAST_CELL})
"""For `dissd fit`. In a study among hospitals, their policies set that limit."""
with_run_options = option_group("running", {k: _OPTIONS[k] for k in ("secure_sums", "timeout")})

Runtime = Annotated[
    str,
    typer.Option(
        help="local (this process), grpc (a process for each site) or simulation (Flower's own).",
        metavar="RUNTIME",
        rich_help_panel=_RUN,
    ),
]
