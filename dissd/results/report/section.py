"""A part of the report that appears only when the study asked for it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from dissd.results.report.tables import Table


@dataclass(frozen=True)
class Section:
    name: str
    """Its anchor in the page."""
    heading: str
    tables: Sequence[Table] = ()
    """What the terminal and a notebook show. So does the page, unless there is a template."""
    template: str | None = None
    """A file in `templates/`, which sees `found`, `section` and `section.parts`."""
    parts: Mapping[str, object] = field(default_factory=dict)
    methods: Sequence[str] = ()
    """Its sentences in the methods paragraph."""
