"""The request that judges a model's predictions."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from dissd.protocol.disclosure import Disclosure, Need
from dissd.protocol.messages import Answer, Shape
from dissd.protocol.queries.survival import AgainstBaseline
from dissd.support.types import Floats, Ints
from dissd.validation.figures import Setting
from dissd.validation.sums import Outcome, Probe


@dataclass(frozen=True, kw_only=True)
class Judge(AgainstBaseline[Answer]):
    """A site judges the one model, or the model that is named for it, or one that it works out."""

    action = "query.judge"
    disclosure = Disclosure(
        title="How well the model predicts",
        contents="for a validation: sums of outcomes, predictions, squared errors and ranks, with "
        "their products; the gradient and Hessian of the calibration line; the patients and their "
        "predictions in about 400 bins; and their events in up to 25 groups",
        sometimes_needs=(
            Need("estimates", "a model for each site", lambda query: query.left_out is not None),
        ),
        extras="estimates",
    )

    betas: Floats
    """The coefficients of the `terms`, with a row for each model."""
    left_out: list[str] | None = None
    """For each model, the site that was not in its fit. Any other site sends zeros."""
    gap_structures: list[str] | None = None
    """With --impute, each model's equations without the outcome, as a result stores them."""
    gap_numbers: list[Floats] | None = None

    # Given these totals at the one model, a site takes its own rows out of that model.
    study_gradient: Floats | None = None
    study_hessian: Floats | None = None
    study_gradients: Floats | None = None
    """Each imputation's."""
    # With these too, it selects among the `terms` again.
    study_scalars: Floats | None = None
    """The dispersion, Σw, and the effective rows."""
    study_inflation: Floats | None = None
    forced: Ints | None = None
    unusable: Ints | None = None
    grouped: bool = False

    outcome: Outcome
    confidence: float
    least_cell: int
    """The fewest patients on each side of the outcome for which a site gives its own figures."""
    masked: bool
    """If not, the `least_cell` also applies to each site's own bins and groups."""
    wants_own: bool = False

    # The fields of a `Probe`
    line: Floats
    curvature: float = 1.0
    edges: Floats | None = None
    groups: Ints | None = None
    ranks: Floats | None = None

    @cached_property
    def probe(self) -> Probe:
        return Probe(self.line, self.curvature, self.edges, self.groups, self.ranks)

    @cached_property
    def setting(self) -> Setting:
        return Setting(
            outcome=self.outcome,
            within_sites=self.intercept == "site",
            has_baseline=self.intercept != "site" or self.baseline is not None,
            confidence=self.confidence,
            centre=float(self.scaling[0, -1]),
            spread=float(self.scaling[1, -1]),
            predicts_centre=getattr(self.loss, "level", 0.5) == 0.5,
        )

    def sums(self) -> Mapping[str, Shape]:
        return self.probe.shapes()

    def read(self, answer: Answer) -> Answer:
        return answer
