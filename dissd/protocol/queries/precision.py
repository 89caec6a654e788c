"""The request for rows of Ω̂, where the coordinator has no pool."""

from dataclasses import dataclass
from typing import Literal

from dissd.protocol.disclosure import Disclosure
from dissd.protocol.messages import Answer
from dissd.protocol.queries.model import ScaledQuery
from dissd.support.types import Ints


@dataclass(frozen=True, kw_only=True)
class Precision(ScaledQuery[Answer]):
    action = "query.precision"
    disclosure = Disclosure(
        title="Rows of the precision matrix",
        contents="rows of the precision matrix of its own covariates, which go on to every site",
        has_sums=False,
        needs="precision",
        extras="precision",
    )

    method: Literal["default", "paper"]
    penalty: float | None
    sharers: list[str]
    """The sites among which the rows are dealt out."""
    usable: Ints

    def read(self, answer: Answer) -> Answer:
        return answer
