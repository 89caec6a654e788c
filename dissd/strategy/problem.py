"""The described study on its standardised scale: all that a method is given."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from dissd.data.design.design import Design
from dissd.data.design.exposure import Exposure
from dissd.data.design.hierarchy import Hierarchy, hierarchy_of
from dissd.families import Family
from dissd.protocol.messages import Snapshot
from dissd.protocol.options import Options
from dissd.strategy.imputation_start import GapSurvey
from dissd.strategy.study import Study
from dissd.support.notices import Notice
from dissd.support.types import Flags, Floats, Json

INTERCEPT = "Intercept"


@dataclass(frozen=True)
class Times:
    """The means and spreads of the starts and the stops of a Cox model's rows."""

    mean_start: float
    start_sd: float
    mean: float
    sd: float

    @classmethod
    def of(cls, sums: Floats, rows: int) -> "Times":
        means, squares = sums.reshape(2, 2).T / rows
        spreads = np.sqrt(np.maximum(squares - means**2, 0.0))
        return cls(*np.column_stack([means, spreads]).ravel().tolist())


@dataclass(frozen=True, kw_only=True)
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
    informative_sites: int
    """How many sites inform the slopes."""
    select: str
    forced: Flags
    """Terms that are never thresholded."""
    accounting: Json
    site_info: Mapping[str, Json]
    most_columns: int | None = None
    """The sites' limit on the working set, if they have policies."""
    least_cell: int = 0
    """The smallest count that the sites' policies let a result show."""
    least_sites: int = 0
    """The fewest sites that they let add to a secure sum."""
    least_gaps: int = 0
    """The fewest rows by which they let the sums of an imputation differ."""
    moments: Floats | None = None
    """The means and standard deviations of the design's terms, whether or not they scale them."""
    level_counts: Floats = field(default_factory=lambda: np.zeros(0))
    """The effective rows in each of the design's `term_levels`, as a policy counts them."""
    gaps: GapSurvey | None = None
    """What is observed of each incomplete column, with --impute."""
    mean_weight: float = 1.0
    level_rows: Floats | None = None
    """The unweighted rows in each of the design's `term_levels`."""
    patients: int | None = None
    """The number of clusters, with --cluster."""
    events: int | None = None
    """The number of events, where the outcome has them."""
    follow_up: Times | None = None
    has_binary_outcome: bool = False
    reasons: Mapping[int, str] = field(default_factory=dict)
    """Why a term cannot be estimated."""
    notices: tuple[Notice, ...] = ()

    def ruling_out(self, reasons: Mapping[int, str]) -> "Problem":
        """The problem with more terms that cannot be estimated."""
        return dataclasses.replace(self, reasons={**self.reasons, **reasons})

    @property
    def options(self) -> Options:
        return self.study.options

    @property
    def family(self) -> Family:
        return self.study.options.family

    @property
    def hierarchy(self) -> Hierarchy | None:
        """What selection must respect, with --select grouped."""
        is_grouped = self.options.select == "grouped"
        return hierarchy_of(self.design, self.first_slope) if is_grouped else None

    @cached_property
    def exposure(self) -> Exposure | None:
        name = self.options.exposure
        return None if name is None else Exposure.named(self.design, name)

    @property
    def term_count(self) -> int:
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
        flags = np.ones(self.term_count, bool)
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
        return (
            self.term_count
            if self.most_columns is None
            else min(self.most_columns, self.term_count)
        )

    def intercept_alone(self) -> Floats:
        """The coefficients from which a fit starts."""
        beta = np.zeros(self.term_count)
        beta[: self.first_slope] = self.null_intercept
        return beta

    def is_zero_one(self, slope: int) -> bool:
        """Whether the moments of one of the design's terms are those of a column of 0 and 1."""
        centre, spread = self.scaling[:, slope]
        return bool(np.isclose(spread**2, centre * (1 - centre), 1e-9, 0))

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

    def snapshot(self, beta: Floats, history: Sequence[Json] = ()) -> Snapshot:
        """The sites' own intercepts are not known until the end, and are NaN."""
        unknown = np.full(len(self.study.sites) * self.options.site_intercepts, np.nan)
        coefficients = np.concatenate([self.coefficients(beta), unknown])
        return Snapshot(coefficients, history[-1] if history else {})

    @property
    def frame(self) -> Json:
        """The fields of a `ScaledQuery`: the design and the standardisation."""
        return {
            "design": self.design.text,
            "intercept": self.intercept,
            "linked": self.family.has_link,
            "scaling": self.scaling,
            "mean_weight": self.mean_weight,
        }
