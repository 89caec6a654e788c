"""The described study on its standardised scale, and what a method makes of it."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy.sparse import csr_array

from dissd.data.design.design import Design
from dissd.families import Family, Loss
from dissd.protocol.options import Options
from dissd.strategy.study import Study
from dissd.support.types import Flags, Floats, Ints, Json

INTERCEPT = "Intercept"


@dataclass
class Problem:
    """Arrays over terms follow `names`: a shared intercept first, then the design's terms."""

    study: Study
    design: Design
    intercept: str
    """`shared`, `site` or `none`."""
    names: tuple[str, ...]
    rows: int
    scaling: Floats
    """Centres and spreads, of the design's terms and then of the outcome."""
    null_intercept: float
    """A starting intercept on the standardised scale."""
    absorbed: int
    """How many site intercepts the rows pay for."""
    clusters: int
    """How many sites inform the slopes."""
    select: str
    forced: Flags
    """Terms that are never thresholded."""
    accounting: Json
    site_info: Mapping[str, Json]
    most_columns: int | None = None
    """The sites' limit on the working set, if they have policies."""
    reasons: dict[int, str] = field(default_factory=dict)
    """Why a term cannot be estimated."""
    warnings: list[str] = field(default_factory=list)
    settings: Json = field(default_factory=dict)
    """Choices resolved along the way, in the user's units."""
    history: list[Json] = field(default_factory=list)

    @property
    def options(self) -> Options:
        return self.study.options

    @property
    def family(self) -> Family:
        return self.study.options.family

    @property
    def width(self) -> int:
        return len(self.names)

    @property
    def first_slope(self) -> int:
        return int(self.intercept == "shared")

    @property
    def outcome_spread(self) -> float:
        return float(self.scaling[1, -1])

    @property
    def units(self) -> Floats:
        """Multiplies standardised coefficients into the user's units."""
        spreads = np.concatenate([np.ones(self.first_slope), self.scaling[1, :-1]])
        return self.outcome_spread / spreads

    @property
    def origin(self) -> Floats:
        """The standardised row at which every covariate is zero in the user's units."""
        return np.asarray(
            np.r_[np.ones(self.first_slope), -self.scaling[0, :-1] / self.scaling[1, :-1]]
        )

    @property
    def usable(self) -> Flags:
        flags = np.ones(self.width, bool)
        flags[list(self.reasons)] = False
        return flags

    @property
    def usable_slopes(self) -> Flags:
        flags = self.usable
        flags[: self.first_slope] = False
        return flags

    @property
    def master(self) -> str | None:
        """The site with the most rows, the first by name of equals, if the sites told."""
        able = {site: info for site, info in self.site_info.items() if info.get("rows_used")}
        named = self.study.master
        if named is not None and self.site_info[named].get("rows_used") != 0:
            return named
        rows = {site: info["rows_used"] + info["rows_unlabelled"] for site, info in able.items()}
        return max(sorted(rows), key=rows.__getitem__, default=None)

    @property
    def working_limit(self) -> int:
        """The most Hessian columns that every site's policy allows."""
        return self.width if self.most_columns is None else min(self.most_columns, self.width)

    def intercept_alone(self) -> Floats:
        """The coefficients from which a fit starts."""
        beta = np.zeros(self.width)
        beta[: self.first_slope] = self.null_intercept
        return beta

    def residual_df(self, terms: int) -> int:
        return max(self.rows - self.absorbed - terms, 1)

    def positions(self, name: str) -> list[int]:
        """Where a term, or all the terms of a factor, lie in `names`."""
        if name == INTERCEPT and self.first_slope:
            return [0]
        return [position + self.first_slope for position in self.design.resolve(name)]

    def coefficients(self, beta: Floats) -> Floats:
        """Standardised coefficients in the user's units."""
        values = beta * self.units
        if self.first_slope:
            values[0] = self.scaling[0, -1] + self.outcome_spread * (self.origin @ beta)
        return values

    @property
    def frame(self) -> Json:
        """The fields of a `ScaledQuery`: the design and the standardisation."""
        return {
            "design": self.design.text,
            "intercept": self.intercept,
            "linked": self.options.outcome_kind != "number",
            "scaling": self.scaling,
        }


@dataclass(frozen=True)
class Directions:
    """For each term j the direction v_j: row j of `omega`, plus a correction on the `block`."""

    omega: csr_array
    block: Ints
    correction: Floats
    """Block terms by all terms."""
    inverse: Floats | None = None
    """The inverse Hessian of the block, from which sites work out their rows' leverage."""
    noise: float = 0.0
    """The mean of ψ², which stands in for a row whose leverage leaves it no residual."""


@dataclass(frozen=True)
class Fit:
    """A method's sparse model. Without a valid status it has no directions."""

    status: str
    loss: Loss
    beta: Floats
    support: Ints
    directions: Directions | None = None
    path: tuple[Floats, ...] = ()
    """The paper's start, and its estimate after each step."""


@dataclass(frozen=True)
class Inference:
    """Debiased estimates on the standardised scale."""

    estimate: Floats
    se: Floats
    df: Floats
    """Degrees of freedom of each term's t distribution. Infinite means normal."""
    joint: Ints
    """The selected terms and those named in a test or a contrast."""
    covariance: Floats
    """Of the `joint` terms."""
    loss_value: float
    site_intercepts: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    """Estimates and standard errors in the user's units, of the sites that told."""
