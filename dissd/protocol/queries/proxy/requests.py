"""Three requests: how rows were labelled, the predictor's fit, and the fit to all rows."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

from dissd.data.design.design import Design
from dissd.data.design.proxy import proxy_layout
from dissd.protocol import limits
from dissd.protocol.disclosure import Disclosure
from dissd.protocol.messages import Answer, Shape
from dissd.protocol.payload import coordinator_only
from dissd.protocol.queries.model import FitQuery, ScaledQuery
from dissd.protocol.query import Totals
from dissd.support.types import AnyArray, Floats, Ints

MORE_REVIEWS = 100


@dataclass(frozen=True)
class LabelledTotals(Totals):
    packed: ClassVar = {
        "counts": (
            "sites_without_labels",
            "sites_with_labels",
            "unlabelled",
            "shares",
            "residual_squares",
        )
    }

    differences: Floats
    """For the fit's prediction, each term and each proxy column: how far the labelled rows lie
    from the rest, in standard errors times the root of `compared`."""
    compared: Floats
    """The information behind each, which is none for a column too skewed for a normal tail."""
    limits: Floats | None = None

    # Only with proxies or strata.
    sites_without_labels: float = 0.0
    sites_with_labels: float = 0.0
    unlabelled: float = 0.0
    """The unlabelled rows of the latter."""
    shares: float = 0.0
    """Over the labelled rows, the share that their site labels."""
    residual_squares: float = 0.0
    observed: Floats | None = None
    """For each proxy column, the rows that have a value."""
    apart: Floats | None = None
    """The labelled patients who differ from their site's commonest value."""
    total: Floats | None = None
    squares: Floats | None = None


@dataclass(frozen=True, kw_only=True)
class Labelled(ScaledQuery[LabelledTotals | None]):
    action = "query.labelled"
    disclosure = Disclosure(
        title="Labelled rows against the rest",
        contents="for each term and proxy, how far the labelled rows lie from the rest, to a "
        "quarter of a standard error; marks for its policy's limits; with --proxy: whether it has "
        "a label, its unlabelled rows and share labelled, the summed squared residuals, and for "
        "each proxy column its count, sum and sum of squares, and the labelled rows off its "
        "commonest value",
    )

    beta: Floats
    governed: bool = coordinator_only(False)

    def sums(self) -> Mapping[str, Shape]:
        plan = Design.from_text(self.design).plan
        proxies = len(proxy_layout(plan))
        shapes: dict[str, Shape] = {"limits": limits.SHAPE} if self.governed else {}
        shapes |= dict.fromkeys(("differences", "compared"), (self.scaling.shape[1] + proxies,))
        shapes["counts"] = (5,)
        if plan.proxies:
            shapes |= {"observed": (proxies,), "apart": (proxies,)}
        return shapes

    def wide_sums(self) -> Mapping[str, Shape]:
        plan = Design.from_text(self.design).plan
        names = ("total", "squares") if plan.proxies else ()
        return dict.fromkeys(names, (len(proxy_layout(plan)),))

    def read(self, answer: Answer) -> LabelledTotals | None:
        return None if answer.refused else LabelledTotals.from_sums(answer.totals)


@dataclass(frozen=True)
class PredictTotals(Totals):
    """The first axis runs over the request's models."""

    packed: ClassVar = {"scalars": ("loss", "psi_squares", "weight")}

    loss: Floats
    psi_squares: Floats
    weight: Floats
    gradient: Floats
    hessian: Floats
    scores: Floats
    """For every feature, Σψz about the site's own mean."""
    diagonal: Floats
    """Σwz² about that mean."""


@dataclass(frozen=True, kw_only=True)
class Predict(ScaledQuery[PredictTotals]):
    action = "train.predict"
    disclosure = Disclosure(
        title="The outcome on its proxies",
        contents="with --proxy, over the labelled rows and for each of a few models that predict "
        "the outcome: the loss, the summed squared residuals, a score and a curvature for each "
        "term and proxy column, and the Hessian of those in the model",
    )

    scales: Floats
    columns: Ints
    """As those of a `Predictor`."""
    gammas: Floats

    def sums(self) -> Mapping[str, Shape]:
        models, size = len(self.gammas), len(self.columns)
        features = self.scaling.shape[1] + self.scales.shape[1]
        return {
            "scalars": (models, 3),
            "gradient": (models, size),
            "hessian": (models, size, size),
            **dict.fromkeys(("scores", "diagonal"), (models, features)),
        }

    def read(self, answer: Answer) -> PredictTotals:
        return PredictTotals.from_sums(answer.totals)


@dataclass(frozen=True)
class CorrectedTotals(Totals):
    """Over all rows, each with its site's weight."""

    packed: ClassVar = {
        "scalars": ("rows", "psi_squares", "weight", "weight_squares"),
        "worth": ("errors", "residuals", "information", "gain"),
    }

    rows: float
    psi_squares: float
    weight: float
    weight_squares: float
    gradient: Floats
    predicted_gradient: Floats
    """As if the predictions were the outcome."""
    variances: Floats
    """Those of the `gradient`."""
    columns: Floats
    diagonal: Floats
    errors: float
    """The labelled rows' squared errors of prediction, each from a fit without its patient."""
    residuals: float
    """Their squared residuals in the fit without proxies."""
    information: float
    """The labelled rows that all rows are worth, by the sites' weights."""
    gain: float
    """What that would gain from `MORE_REVIEWS`, shared out as the labels are."""


@dataclass(frozen=True, kw_only=True)
class Corrected(FitQuery[tuple[CorrectedTotals, Mapping[str, Mapping[str, AnyArray]]]]):
    """A site's own `gain` is that from all of the `MORE_REVIEWS`."""

    action = "train.corrected"
    disclosure = Disclosure(
        title="Gradient of the corrected predictions",
        contents="with --proxy, over labelled and unlabelled rows: the gradient with its variance, "
        "the gradient of the predictions alone, the working set's Hessian columns and the "
        "diagonal; the summed squared errors of prediction; and what the rows are worth, with and "
        "without more labels",
        extras="counts",
        hessian_terms=("terms",),
    )

    beta: Floats
    labelled: int
    """The study's labelled rows."""

    def sums(self) -> Mapping[str, Shape]:
        vectors = ("gradient", "predicted_gradient", "variances", "diagonal")
        return {
            **dict.fromkeys(("scalars", "worth"), (4,)),
            **dict.fromkeys(vectors, (self.term_count,)),
            "columns": (len(self.terms), self.term_count),
        }

    def read(self, answer: Answer) -> tuple[CorrectedTotals, Mapping[str, Mapping[str, AnyArray]]]:
        return CorrectedTotals.from_sums(answer.totals), answer.own
