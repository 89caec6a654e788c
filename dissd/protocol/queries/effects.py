"""The request behind standardised effects: summed predictions at each value of the exposure."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar, Literal

from dissd.protocol.disclosure import Disclosure
from dissd.protocol.messages import Answer, Shape
from dissd.protocol.queries.model import FitQuery
from dissd.protocol.query import Totals
from dissd.support.types import Floats


@dataclass(frozen=True)
class StandardisedTotals(Totals):
    """Weighted sums. Leading axes are the request's fits, then its values of the exposure."""

    packed: ClassVar = {"scalars": ("rows", "denominator")}

    rows: float
    denominator: float
    """The rows again, or for counts with an offset the time at risk."""
    terms: Floats
    """Each term's sum, in the rows as they are."""
    predictions: Floats
    gradients: Floats
    """The predictions' gradient in the coefficients, with any site's own intercept following."""
    own_variance: Floats | None = None
    """What the noise in the sites' own intercepts adds to the predictions' covariance."""
    own_cross: Floats | None = None
    """That noise's covariance with the terms' scores."""
    sd_gradients: Floats | None = None
    """The predictions' derivative in the random intercepts' spread."""
    imputed: Floats | None = None
    """Each imputation's predictions. The other sums are then means over the imputations."""


@dataclass(frozen=True, kw_only=True)
class Standardise(FitQuery[StandardisedTotals]):
    action = "query.standardise"
    disclosure = Disclosure(
        title="Standardised predictions",
        contents="with --exposure: at each of its values, the sum of all rows' predictions and "
        "its derivative in each of the model's terms; those terms' sums; the variance that site "
        "intercepts add; with --impute, each imputation's sums of predictions",
        hessian_terms=("terms",),
    )

    exposure: str
    """The name of a main effect."""
    values: Floats | None = None
    """What it is set to. None compares each row's own value with one unit more."""
    beta: Floats
    """A row of coefficients for each fit."""
    se: Literal["robust", "hc0", "model"]

    @property
    def has_own_noise(self) -> bool:
        """Without a link, a site's intercept cancels in every difference."""
        return self.intercept == "site" and self.loss.has_link

    def sums(self) -> Mapping[str, Shape]:
        each, terms = (
            (len(self.beta), 2 if self.values is None else len(self.values)),
            len(self.terms),
        )
        shapes: dict[str, Shape] = {"scalars": (2,), "terms": (terms,)}
        shapes |= {"predictions": each, "gradients": (*each, terms)}
        if self.has_own_noise:
            shapes |= {"own_variance": (*each, each[1]), "own_cross": (*each, terms)}
        if self.site_sd is not None:
            shapes["sd_gradients"] = each
        if self.equations:
            shapes["imputed"] = (self.equations.count, *each)
        return shapes

    def read(self, answer: Answer) -> StandardisedTotals:
        return StandardisedTotals.from_sums(answer.totals)
