"""What an analysis other than a fit will ask, as far as that is known before any sum."""

from collections.abc import Sequence
from dataclasses import dataclass

from dissd.data.design.design import Design
from dissd.data.design.table_one import Cohort
from dissd.strategy.methods.method import Planned


@dataclass(frozen=True)
class Preview:
    summary: Sequence[str]
    """Sentences for a site's owner."""
    planned: Sequence[Planned]
    """One request of each kind. A dry run puts each to the policy, and an approval covers it, so
    it must hold the design or the columns that the real ones will."""
    rows: Design | Cohort
    """Settles which rows it uses, to compare them with those of the study's other analyses."""
