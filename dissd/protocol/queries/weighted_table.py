"""The request by which a Table 1 takes a column of weights."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from dissd.protocol.disclosure import Disclosure
from dissd.protocol.messages import Answer, MalformedError, Shape
from dissd.protocol.queries.table_one import CohortQuery
from dissd.support.types import Floats


@dataclass(frozen=True, kw_only=True)
class WeightedTable(CohortQuery[Mapping[str, Floats]]):
    """The answer's `groups` are Σw, Σw², and the rows off their site's commonest weight.

    Its `lines` are Σw, Σw², Σwx and Σwx² in each group: of each number, then of each level.
    """

    action = "query.weighted_table"
    disclosure = Disclosure(
        title="Weighted sums for a Table 1",
        contents="for a Table 1 with weights: in each group, the sums of the weights and of their "
        "squares, in all and in each level; the rows whose weight is not the commonest; and each "
        "number's weighted sum and sum of squares",
    )

    weights: str
    numbers: list[str]
    centres: Floats
    """What is taken from each of the `numbers` before it is summed."""
    categories: list[str]

    def sums(self) -> Mapping[str, Shape]:
        cohort = self.agreed
        named = {self.weights, *self.numbers, *self.categories}
        if not named <= set(cohort.columns) or np.shape(self.centres) != (len(self.numbers),):
            raise MalformedError("its columns are not those of its table")
        lines = len(self.numbers) + sum(len(cohort.levels(name)) for name in self.categories)
        return {"groups": (3, len(cohort.groups)), "lines": (lines, 4, len(cohort.groups))}

    def read(self, answer: Answer) -> Mapping[str, Floats]:
        return answer.totals
