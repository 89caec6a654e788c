"""One column of a table, and the kinds that a column can have."""

from dataclasses import dataclass, replace
from enum import StrEnum

import numpy as np

from dissd.data.tables.names import label_of
from dissd.support.types import AnyArray, Flags, Floats


class Kind(StrEnum):
    NUMBER = "number"
    CATEGORY = "category"
    CODE = "code"
    """A category whose labels look like numbers, such as 007."""
    EMPTY = "empty"
    IDENTIFIER = "identifier"
    DATE = "date"
    TEXT = "text"
    # The kinds below stop a fit only if it uses the column.
    MIXED = "mixed"
    UNCLEAR_NUMBER = "unclear number"
    UNCLEAR_GAP = "unclear gap"
    REPEATED = "repeated"
    PARTLY_LABELLED = "partly labelled"
    UNREADABLE = "unreadable"


GAP_MARKERS = frozenset(
    ["na", "n/a", "n.a.", "nan", "null", "<na>", "#n/a", "#na", "#null!", "\\n", "?", "."]
)

LEFT_OUT = {Kind.IDENTIFIER: "identifiers", Kind.DATE: "dates", Kind.TEXT: "free text"}

PROBLEMS = {
    Kind.MIXED: (
        "holds numbers mixed with text; correct those cells, name a code for a gap with "
        "--missing, or make the column a category in a codebook"
    ),
    Kind.UNCLEAR_NUMBER: (
        "holds numbers whose comma or point could mark decimals, thousands or a list of ticked "
        "options; give the decimal mark with --decimal, or make the column a category in a codebook"
    ),
    Kind.UNCLEAR_GAP: (
        "holds a marker such as NA that could be either a gap or a level; "
        "settle it with --missing NA or --not-missing NA, or in a codebook"
    ),
    Kind.REPEATED: "appears more than once with different cells; rename or remove one",
    Kind.PARTLY_LABELLED: (
        "holds numbers mixed with text, since only some have a value label; if those mark gaps, "
        "name them with --missing, or else give the column's type in a codebook"
    ),
    Kind.UNREADABLE: (
        "has a type or characters that cannot be read; name the file's encoding with --encoding, "
        "or export the column as numbers or plain text"
    ),
}

UNUSABLE = (Kind.REPEATED, Kind.UNREADABLE)
"""No option or codebook makes these fit for a model."""


@dataclass(frozen=True, eq=False)
class Column:
    """Cells as numbers and, unless they are plain numbers, as the labels that were written."""

    kind: Kind
    values: Floats
    """NaN where a cell is missing or is not a number."""
    codes: AnyArray | None = None
    """Each cell's position in `labels`, or -1 where it is missing."""
    labels: tuple[str, ...] = ()
    ordered: bool = False
    """Whether the source declared the labels and their order."""

    @property
    def missing(self) -> Flags:
        flags: Flags = np.isnan(self.values) if self.codes is None else self.codes < 0
        return flags

    def take(self, rows: AnyArray) -> "Column":
        """Some rows. Labels that only other rows hold do not come along, unless declared."""
        if self.codes is None:
            return Column(self.kind, self.values[rows])
        part = replace(self, values=self.values[rows], codes=self.codes[rows])
        return part if self.ordered else part._compact()

    def without(self, cells: Flags) -> "Column":
        """The column with these cells missing."""
        values = np.where(cells, np.nan, self.values)
        if self.codes is None:
            return Column(self.kind, values)
        return replace(self, values=values, codes=np.where(cells, -1, self.codes))._compact()

    def as_labels(self) -> tuple[AnyArray, tuple[str, ...]]:
        """Codes and labels, also for plain numbers."""
        if self.codes is not None:
            return self.codes, self.labels
        present = ~np.isnan(self.values)
        distinct, positions = np.unique(self.values[present], return_inverse=True)
        codes = np.full(len(self.values), -1, np.int32)
        codes[present] = positions
        return codes, tuple(map(label_of, distinct))

    def cell(self, row: int) -> str:
        return label_of(self.values[row]) if self.codes is None else self.labels[self.codes[row]]

    def _compact(self) -> "Column":
        codes, labels = self.as_labels()
        used = np.unique(codes[codes >= 0])
        return replace(
            self,
            codes=np.where(codes < 0, -1, np.searchsorted(used, codes)).astype(np.int32),
            labels=tuple(labels[code] for code in used),
        )
