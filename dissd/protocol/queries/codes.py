"""The requests by which sites with extracted tables agree on their codes."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

from dissd.data.tables import limits
from dissd.data.tables.codes import LONGEST_CODE
from dissd.numerics.summed_text import Sketch, words_for
from dissd.protocol.disclosure import Disclosure, Need
from dissd.protocol.messages import Answer, MalformedError, Shape
from dissd.protocol.query import Query, Totals
from dissd.support.types import Floats

LONGEST_LABEL = 100
"""In bytes."""
LEAST_PATIENTS = 3
"""No site names a code that fewer of its patients have, whatever it is asked."""


@dataclass(frozen=True)
class CodeTotals(Totals):
    packed: ClassVar = {
        "counts": ("sites", "holders", "rows", "nameable", "recipe", "recipe_square")
    }

    sites: float
    holders: float
    """The sites whose tables have codes."""
    rows: float
    nameable: float
    """The codes that each site could name, which bounds the number of different ones."""
    recipe: float
    """A number that stands for the site's recipe. All are equal if they have no variance."""
    recipe_square: float
    patients: Floats
    """For each code."""
    fingerprints: Floats
    """Two codes have the same total if they mark the same patients at every site."""
    labels: Floats
    """For each code, the summed text of its label."""


@dataclass(frozen=True, kw_only=True)
class CodeCounts(Query[CodeTotals]):
    action = "query.code_counts"
    disclosure = Disclosure(
        title="Patients with each code",
        contents="for an extracted table: its rows, its number of common codes and a digest of its "
        "recipe; for each code in the request the patients who have it, a keyed digest that is "
        "equal for exact copies, and its concept's name if the code is common there",
    )

    codes: list[str]
    least: int
    """The patients that make a code common at a site."""

    def sums(self) -> Mapping[str, Shape]:
        count = len(self.codes)
        if count > limits.COLUMNS:
            raise MalformedError("it names more codes than a table can have")
        shapes: dict[str, Shape] = {"counts": (6,), "labels": (count, words_for(LONGEST_LABEL))}
        return shapes | {"patients": (count,), "fingerprints": (count, 2)}

    def read(self, answer: Answer) -> CodeTotals:
        return CodeTotals.from_sums(answer.totals)


@dataclass(frozen=True, kw_only=True)
class CodeNames(Query[list[str] | None]):
    """The answer is the codes that some site named, or None if the sketch was too small."""

    action = "query.code_names"
    disclosure = Disclosure(
        title="Codes that are common at some site",
        contents="for an extracted table: the codes that at least 3 of its patients have, or "
        "policy.least_cell if that is more, as a sum that shows how many sites named each",
        sometimes_needs=(
            Need("names", "a site's common codes", lambda _: True, unless_masked=True),
        ),
    )

    patterns: list[str]
    least: int
    cells: int

    @property
    def sketch(self) -> Sketch:
        if not Sketch.PLACES <= self.cells <= 4 * limits.COLUMNS:
            raise MalformedError("its 'cells' are too few or too many")
        return Sketch(self.cells, LONGEST_CODE)

    def sums(self) -> Mapping[str, Shape]:
        return {"sketch": self.sketch.shape}

    def read(self, answer: Answer) -> list[str] | None:
        return self.sketch.texts(answer.totals["sketch"])
