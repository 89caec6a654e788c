"""A model family: all that the coordinator and the report must know of one `--loss`.

A site needs only the family's `Loss`, which travels in each request.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import ClassVar, Literal

from dissd.families.loss import LinkedLoss, Loss
from dissd.support.types import Floats, Json


@dataclass(frozen=True, kw_only=True)
class Widths:
    """What a robust loss's widths are chosen from. Sizes are on the standardised scale."""

    scale: float = 1.0
    """The residual scale."""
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
    """Subclass `LocationFamily` or `LinkedFamily`, and list it in `families/__init__.py`."""

    name: ClassVar[str]
    adjective: ClassVar[str]
    """As in "a logistic regression" or "a Poisson regression"."""
    loss_type: ClassVar[type[Loss]]
    outcome_kind: ClassVar[Literal["number", "binary", "count", "survival"]]
    ratio: ClassVar[str | None]
    """What the exponential of a slope is called, where it has a name."""
    baseline: ClassVar[str]
    """What an intercept is called."""
    has_intercept: ClassVar[bool] = True
    """False where each site's own baseline, which stays there, takes the intercept's place."""
    has_likelihood: ClassVar[bool] = True
    """Whether the loss is half a deviance, as random intercepts need."""
    is_standardised: ClassVar[bool] = True
    """Whether a row has a prediction of its own, whose mean gives an exposure's absolute effect."""

    options: ClassVar[tuple[str, ...]] = ()
    """The options that mean nothing with another family."""
    required: ClassVar[Mapping[str, str]] = {}
    """Those of them that must be given, each with words that ask for it."""
    width_option: ClassVar[str | None] = None
    """For a robust loss, the option that fixes its width. Otherwise that follows the residuals."""

    tolerance: ClassVar[float] = 1e-4
    """The step, in standard errors, at which a fit of all terms has converged."""
    hides_weak_effects: ClassVar[bool] = False
    """Whether a sparse fit should search more widely, as it must under a log link."""
    needs_continuous_outcome: ClassVar[bool] = False
    has_incidental_bias: ClassVar[bool] = False
    """Whether an intercept for each small site biases the slopes."""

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

    def settings(self, loss: Loss, unit: float) -> Json:
        """The loss's widths for the record, where `unit` is the outcome's spread."""
        return {}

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

    def response(self, eta: Floats) -> Floats:
        return self.loss_type().mean(eta)

    def null_intercept(self, mean: float, mean_offset: float) -> float:
        return self.loss_type().link(mean) - mean_offset
