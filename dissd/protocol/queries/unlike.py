"""The last request to hospitals: each compares its own columns with the study's moments."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from dissd.data.survey.unlike import VERDICTS
from dissd.protocol.disclosure import Disclosure
from dissd.protocol.messages import Answer, MalformedError
from dissd.protocol.queries.model import DesignQuery
from dissd.protocol.queries.table_one import CohortQuery
from dissd.protocol.query import Query
from dissd.support.errors import FederationError
from dissd.support.types import Floats

Verdicts = Mapping[str, Mapping[str, str]]
"""By site and column."""


@dataclass(frozen=True, kw_only=True)
class Comparing(Query[Verdicts]):
    names: list[str]
    moments: Floats
    """For each name, the study's number of values, mean and standard deviation."""

    @property
    def study(self) -> Floats:
        if self.moments.shape != (3, len(self.names)):
            raise MalformedError("its 'moments' are not those of its names")
        return self.moments

    def read(self, answer: Answer) -> Verdicts:
        found = {site: info.get("unlike", {}) for site, info in answer.info.items()}
        for site, own in found.items():
            if not isinstance(own, dict) or any(
                name not in self.names or verdict not in VERDICTS for name, verdict in own.items()
            ):
                raise FederationError(f"site '{site}' sent a malformed comparison of its columns")
        return found


@dataclass(frozen=True, kw_only=True)
class Unlike(Comparing, DesignQuery[Verdicts]):
    action = "query.unlike"
    disclosure = Disclosure(
        title="Columns that are unlike the other sites'",
        contents="nothing, unless a column of 20 values or more is coded otherwise than at the "
        "other sites, or is far higher or lower; then the column's name and which of these it is",
        has_sums=False,
    )


@dataclass(frozen=True, kw_only=True)
class CohortUnlike(Comparing, CohortQuery[Verdicts]):
    action = "query.cohort_unlike"
    disclosure = replace(Unlike.disclosure, contents=f"for a Table 1: {Unlike.disclosure.contents}")
