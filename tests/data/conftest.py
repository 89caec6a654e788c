import numpy as np
import pytest

from dissd.client.governance.catalogue import answer
from dissd.client.site import Site
from dissd.data.read.options import Reading
from dissd.data.read.sources import as_table, read_table
from dissd.protocol.messages import Answer
from dissd.protocol.options import Options
from dissd.protocol.totals import add_up
from dissd.strategy.prepare.columns import agree_on_design


class Study:
    """Sites that agree on a design by calling the handlers directly."""

    def __init__(self, sources, codebook=None, refuse=(), **options):
        named = sources if isinstance(sources, dict) else {"a": sources}
        self.tables = {name: as_table(source) for name, source in named.items()}
        self.requests, self.replies = [], []
        procedure = agree_on_design(Options(**options), codebook)
        try:
            request = next(procedure)
            while True:
                request = procedure.send(self._ask(request, refuse))
        except StopIteration as stop:
            self.design, self.notices = stop.value

    def _ask(self, request, refuse):
        self.requests.append(request)
        if request.action in refuse:
            return Answer({}, {}, {}, dict.fromkeys(self.tables, "its policy forbids it"))
        replies = {name: answer(Site(name, t), request) for name, t in self.tables.items()}
        self.replies += replies.values()
        return Answer(add_up(request, replies), {}, {k: r.info for k, r in replies.items()})

    @property
    def rows(self):
        received = self.design.from_text(self.design.text)
        return [received.build(table) for table in self.tables.values()]

    def stacked(self, field):
        return np.concatenate([getattr(rows, field) for rows in self.rows])

    def drop_empty_levels(self):
        counts = sum(rows.level_counts for rows in self.rows)
        self.design, notices = self.design.without_empty_levels(counts)
        return notices


@pytest.fixture(scope="session")
def study():
    return Study


@pytest.fixture(scope="session")
def read(tmp_path_factory):
    """Reads text or bytes as a file."""
    folder = tmp_path_factory.mktemp("files")

    def read(content, name="site.csv", **reading):
        path = folder / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, Reading(**reading))

    return read
