"""The chained equations as they travel. With a site's secret, they fix its completed tables."""

import json
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Literal

import numpy as np

from dissd.support.errors import InputError
from dissd.support.types import Floats, Ints, Json

MOST_IMPUTATIONS = 200
_MOST_PASSES = 50

Evidence = Literal["outcome", "count", "residual"]
"""The form in which the outcome predicts a column; see `imputation.evidence`."""


@dataclass(frozen=True)
class Target:
    """An incomplete column. It has one feature if it is a number, and else one for each rung.

    A ladder asks of each value but the last: this one, or a later one?
    """

    name: str
    values: tuple[float, ...]
    """The ladder's values, the commonest first. A number has none."""
    centres: tuple[float, ...]
    spreads: tuple[float, ...]
    companions: tuple[int, ...] = ()
    """Other targets that a row must also have, to count in this one's regressions."""


@dataclass(frozen=True)
class Regression:
    """One feature's model. Its coefficients are the intercept, the predictors', the outcome's."""

    predictors: Ints
    """Complete terms, and beyond the last term the features."""
    coefficients: Floats
    """One draw for each imputation."""
    noise: Floats
    """Each imputation's residual standard deviation; 1 for a rung."""
    stand_in: Floats
    """The outcome's regression on the same predictors, for rows that have none."""
    stand_in_variance: float = 0.0
    pull: float = 4.0
    """The precision with which a site's own intercept is held at zero, in units of the noise."""
    is_fitted: bool = True
    """A rung with too few rows keeps its intercept, and has no sums."""

    def without_outcome(self, *, is_linear: bool) -> "Regression":
        effect = self.coefficients[:, -1:]
        folded = np.hstack([self.coefficients[:, :-1] + effect * self.stand_in, 0 * effect])
        wider = np.sqrt(self.noise**2 + effect[:, 0] ** 2 * self.stand_in_variance)
        return replace(self, coefficients=folded, noise=wider if is_linear else self.noise)


@dataclass(frozen=True, kw_only=True)
class Equations:
    targets: tuple[Target, ...]
    """The numbers come first."""
    regressions: tuple[Regression, ...]
    seed: int
    sweep: int = 0
    """How often the coefficients have been drawn. At 0, gaps keep the design's fills."""
    passes: int = 0
    """How often a site redraws each gap, starting from its fill."""
    unlabelled_share: float = 0.0
    """The share of a site's unlabelled rows that joins the sums."""
    evidence: Evidence = "outcome"
    outcome_model: Floats
    """Each term's coefficient, a baseline and the residual scale. The first row is the model under
    which the regressions were fitted, and the second that under which they are fitted next."""

    @property
    def count(self) -> int:
        """The number of imputations."""
        return len(self.regressions[0].noise)

    @property
    def term_count(self) -> int:
        return int(self.outcome_model.shape[1]) - 2

    @cached_property
    def features(self) -> list[slice]:
        """Where each target's lie."""
        ends = accumulate((len(target.centres) for target in self.targets), initial=0)
        return [slice(start, end) for start, end in pairwise(ends)]

    @cached_property
    def numbers(self) -> int:
        """So many leading features have a linear regression."""
        return sum(not target.values for target in self.targets)

    def without_outcome(self) -> "Equations":
        regressions = tuple(
            regression.without_outcome(is_linear=at < self.numbers)
            for at, regression in enumerate(self.regressions)
        )
        return replace(self, regressions=regressions)

    def first(self) -> "Equations":
        """The first imputation alone."""
        regressions = (
            replace(r, coefficients=r.coefficients[:1], noise=r.noise[:1]) for r in self.regressions
        )
        return replace(self, regressions=tuple(regressions))

    @property
    def fields(self) -> Json:
        """The equations as fields of a `ScaledQuery`."""
        return dict(zip(("imputation", "imputation_draws"), self.packed(), strict=True))

    def packed(self) -> tuple[str, Floats]:
        """The structure as JSON text, and all the numbers."""
        structure = {name: getattr(self, name) for name in _SETTINGS} | {
            "targets": [asdict(target) for target in self.targets],
            "regressions": [[r.predictors.tolist(), r.is_fitted] for r in self.regressions],
            "shape": [self.count, self.term_count],
        }
        parts = [self.outcome_model.ravel()]
        for r in self.regressions:
            scalars = np.array([r.stand_in_variance, r.pull])
            parts += [r.coefficients.ravel(), r.noise, r.stand_in, scalars]
        return json.dumps(structure, separators=(",", ":")), np.concatenate(parts)

    @classmethod
    def unpacked(cls, text: str, numbers: Floats) -> "Equations":
        """Equations from a stranger."""
        try:
            equations = cls._read(json.loads(text), numbers)
            is_sound = equations._is_sound()
        except (ValueError, LookupError, TypeError, RecursionError):
            is_sound = False
        if not is_sound:
            raise InputError("the description of the imputation models is damaged; fit it again")
        return equations

    @classmethod
    def _read(cls, structure: Json, numbers: Floats) -> "Equations":
        (count, terms), used = structure["shape"], 0

        def take(*shape: int) -> Floats:
            nonlocal used
            return numbers[used : (used := used + int(np.prod(shape)))].reshape(shape)

        outcome_model, regressions = take(2, terms + 2), []
        for predictors, is_fitted in structure["regressions"]:
            size = len(predictors) + 1
            arrays = np.array(predictors, np.int64), take(count, size + 1), take(count), take(size)
            variance, pull = take(2).tolist()
            regressions.append(Regression(*arrays, variance, pull, bool(is_fitted)))
        targets = (
            Target(target["name"], *(tuple(target[key]) for key in _TARGET_LISTS))
            for target in structure["targets"]
        )
        return cls(
            targets=tuple(targets),
            regressions=tuple(regressions),
            outcome_model=outcome_model,
            **{name: structure[name] for name in _SETTINGS},
        )

    def _is_sound(self) -> bool:
        width = self.term_count + len(self.regressions)
        return (
            1 <= self.count <= MOST_IMPUTATIONS
            and 0 <= self.passes <= _MOST_PASSES
            and 0 <= self.unlabelled_share <= 1
            and self.features[-1].stop == len(self.regressions)
            and all(len(t.centres) == max(len(t.values) - 1, 1) for t in self.targets)
            and not any(target.values for target in self.targets[: self.numbers])
            and all(((r.predictors >= 0) & (r.predictors < width)).all() for r in self.regressions)
            and all(r.pull > 0 and (r.noise > 0).all() for r in self.regressions)
        )


_TARGET_LISTS = ("values", "centres", "spreads", "companions")
_SETTINGS = ("seed", "sweep", "passes", "unlabelled_share", "evidence")
