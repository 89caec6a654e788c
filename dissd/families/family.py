"""A model family: all that the coordinator and the report must know of one `--loss`.

A site needs only the family's `Loss`, which travels in each request.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import ClassVar, Literal

from dissd.families.loss import LinkedLoss, Loss
from dissd.support.types import Floats, Json

OutcomeKind = Literal["number", "binary", "count", "survival"]


@dataclass(frozen=True, kw_only=True)
class Widths:
    """What a robust loss's widths are chosen from. Sizes are on the standardised scale."""

    scale: float = 1.0
    """The residual scale, or a loss's shape."""
    given: float | None = None
    """The value of the family's `width_option`, if the user set it."""
    level: float = 0.5
    rows: int = 1
    fitted: int = 0
    """About how many terms are in the model."""
    candidates: int = 1
    purpose: Literal["all", "sparse", "paper"] = "all"
    """A fit of all terms, or a sparse one by the default method or the paper's."""
    is_far: bool = False
    """Whether the fit is still far from its optimum."""


class Family(ABC):
    """Subclass one of the families below, and list it in `families/__init__.py`."""

    name: ClassVar[str]
    adjective: ClassVar[str]
    """As in "a logistic regression" or "a Poisson regression"."""
    loss_type: ClassVar[type[Loss]]
    outcome_kind: ClassVar[OutcomeKind]
    """How a design reads the outcome's column. For anything else, ask the family."""
    ratio: ClassVar[str | None]
    """What the exponential of a slope is called, where it has a name."""
    baseline: ClassVar[str]
    """What an intercept is called."""
    response_text: ClassVar[str] = "η"
    """`response`, as a reader would work it out from the linear predictor."""
    has_intercept: ClassVar[bool] = True
    """False where each site's own baseline, which stays there, takes the intercept's place."""
    has_likelihood: ClassVar[bool] = True
    """Whether the loss is half a deviance, as random intercepts need."""
    is_standardised: ClassVar[bool] = True
    """Whether a row has a prediction of its own, whose mean gives an exposure's absolute effect."""

    options: ClassVar[tuple[str, ...]] = ()
    """The options that mean nothing with another family."""
    required: ClassVar[Mapping[str, str]] = {}
    """The family's options that must be given, each with words that ask for it."""
    width_option: ClassVar[str | None] = None
    """For a robust loss, the option that fixes its width. Otherwise that follows the residuals."""

    tolerance: ClassVar[float] = 1e-4
    """The step, in standard errors, at which a fit of all terms has converged."""
    hides_weak_effects: ClassVar[bool] = False
    """Whether a sparse fit should search more widely, as it must under a log link."""
    needs_continuous_outcome: ClassVar[bool] = False
    has_incidental_bias: ClassVar[bool] = False
    """Whether an intercept for each small site biases the slopes."""
    may_be_overdispersed: ClassVar[bool] = False
    """Whether the outcome's variance may exceed the one that the model implies."""
    can_be_separated: ClassVar[bool] = False
    """Whether the terms can predict every row perfectly, as for two classes."""
    evidence: ClassVar[Literal["outcome", "count", "residual"]] = "outcome"
    """The form in which the outcome helps to impute a column."""

    @property
    def has_link(self) -> bool:
        """Whether the outcome keeps its own scale, and has events."""
        return self.loss_type.has_link

    @property
    def has_follow_up(self) -> bool:
        """Whether the outcome is a time to an event."""
        return self.loss_type.has_risk_sets

    @abstractmethod
    def response(self, eta: Floats) -> Floats:
        """The prediction for a linear predictor."""

    @abstractmethod
    def null_intercept(self, mean: float, mean_offset: float) -> float:
        """A starting intercept, from the standardised outcome's mean."""

    def loss(self, widths: Widths) -> Loss:
        return self.loss_type()

    def paper_loss(self, widths: Widths) -> Loss:
        """The loss in one of the paper's steps."""
        return self.loss(widths)

    def dispersion(self, estimated: float) -> float:
        """What turns the inverse Hessian into variances, given the sandwich's estimate of it."""
        return estimated

    def informative_rows(self, rows: int, weight: float, psi_squares: float) -> float:
        """How many rows of a linear model these are worth, given Σw and Σψ²."""
        return rows

    def can_fit_constant(self, value: float) -> bool:
        """Whether an outcome with this value in every row leaves anything to explain."""
        return False

    def scarcer_outcomes(self, events: int, rows: int) -> int:
        """The count of outcomes that limits what the rows can show."""
        return events

    def judged_as(self, *, is_binary: bool, has_offset: bool) -> OutcomeKind:
        """The kind of outcome by whose measures a validation judges the predictions."""
        return self.outcome_kind

    def prediction_name(self, settings: Json, *, has_offset: bool) -> str:
        return "mean"

    def outcome_settings(self, *, is_binary: bool) -> Json:
        """What the record must say of the outcome, for its names to be right."""
        return {}

    def settings(self, loss: Loss, unit: float) -> Json:
        """The loss's widths for the record, where `unit` is the outcome's spread."""
        return {}

    def shape(self, loss: Loss, totals: Floats) -> Json:
        """The record's `shape`, from the loss's summed `shape_terms`."""
        raise NotImplementedError

    def ratio_name(self, settings: Json, *, has_offset: bool) -> str | None:
        return self.ratio

    def title(self, settings: Json) -> str:
        return f"{self.adjective} regression"

    def methods(self, settings: Json, number: Callable[[float], str]) -> Iterator[str]:
        """Sentences for the methods paragraph. `number` rounds a value for print."""
        yield from ()


class LocationFamily(Family):
    """A loss of the residual. The outcome is standardised, and slopes are differences."""

    outcome_kind = "number"
    ratio = None
    baseline = "Estimate"

    def response(self, eta: Floats) -> Floats:
        return eta

    def null_intercept(self, mean: float, mean_offset: float) -> float:
        return mean  # The offset has been taken from the outcome.


class LinkedFamily(Family):
    """A generalised linear model."""

    loss_type: ClassVar[type[LinkedLoss]]
    response_text = "the inverse link of η"

    def response(self, eta: Floats) -> Floats:
        return self.loss_type().mean(eta)

    def null_intercept(self, mean: float, mean_offset: float) -> float:
        return self.loss_type().link(mean) - mean_offset


class BinaryFamily(LinkedFamily):
    """A model of the risk of an event."""

    outcome_kind = "binary"
    can_be_separated = True

    def scarcer_outcomes(self, events: int, rows: int) -> int:
        return min(events, rows - events)

    def prediction_name(self, settings: Json, *, has_offset: bool) -> str:
        return "risk"


class CountFamily(LinkedFamily):
    """A model of counts. The mean of a 0/1 outcome is a risk, unless an offset makes it a rate."""

    outcome_kind = "count"
    may_be_overdispersed = True
    evidence = "count"

    def can_fit_constant(self, value: float) -> bool:
        return bool(value)

    def judged_as(self, *, is_binary: bool, has_offset: bool) -> OutcomeKind:
        return "binary" if is_binary and not has_offset else "count"

    def prediction_name(self, settings: Json, *, has_offset: bool) -> str:
        return "rate" if has_offset else "risk" if settings.get("binary_outcome") else "mean"

    def outcome_settings(self, *, is_binary: bool) -> Json:
        return {"binary_outcome": is_binary}
