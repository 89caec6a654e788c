"""A site's sums about the codes of its extracted table. It never names a rare one."""

import hashlib
import hmac

import numpy as np
from scipy.sparse import csc_array

from dissd.client.site import Site
from dissd.data.tables.codes import LONGEST_CODE, is_code, read_patterns
from dissd.data.tables.table import Table
from dissd.numerics.summed_text import as_words
from dissd.protocol.messages import Reply
from dissd.protocol.queries.codes import (
    LEAST_PATIENTS,
    LONGEST_LABEL,
    CodeCounts,
    CodeNames,
    CodeTotals,
)
from dissd.support.errors import InputError
from dissd.support.types import AnyArray

_NOBODY = np.zeros(0, np.int32)


def code_names(site: Site, query: CodeNames) -> Reply:
    patterns, least = read_patterns(query.patterns), max(query.least, LEAST_PATIENTS)
    common = (name for name, rows in carriers(site).items() if len(rows) >= least)
    return Reply({"sketch": query.sketch.of(name for name in common if is_code(name, patterns))})


def code_counts(site: Site, query: CodeCounts) -> Reply:
    codes, held, least = site.table.codes, carriers(site), max(query.least, LEAST_PATIENTS)
    shapes = query.sums()
    # Without a key that only this table gives, a digest of a few rows could be searched for.
    key = hashlib.sha256(b"".join(rows.tobytes() for rows in held.values())).digest()
    patients, prints, labels = (np.zeros(shapes[k]) for k in ("patients", "fingerprints", "labels"))
    for k, name in enumerate(query.codes):
        rows = held.get(name, _NOBODY)
        patients[k] = len(rows)
        prints[k] = np.frombuffer(hmac.digest(key, rows.tobytes(), "sha256"), "<u4", 2)
        if len(rows) >= least and name in codes.labels:
            labels[k] = as_words(codes.labels[name], LONGEST_LABEL)
    recipe = int.from_bytes(
        hashlib.sha256(repr((codes.recipe, codes.patterns)).encode()).digest()[:2]
    )
    return CodeTotals(
        sites=1,
        holders=bool(codes.patterns),
        rows=len(site.table),
        nameable=sum(len(rows) >= least for rows in held.values()),
        recipe=recipe,
        recipe_square=recipe**2,
        patients=patients,
        fingerprints=prints,
        labels=labels,
    ).to_reply()


def carriers(site: Site) -> dict[str, AnyArray]:
    """The rows that have each code."""
    return site.remember("carriers", None, lambda: _carriers(site.table))


def _carriers(table: Table) -> dict[str, AnyArray]:
    names = [name for name in table.columns if name in table.codes]
    unfit = InputError("a code's column must hold only 0 and 1; extract the table again")
    if any(name not in table.positions or len(name.encode()) > LONGEST_CODE for name in names):
        raise unfit
    cells = csc_array(table.numbers[:, [table.positions[name] for name in names]])
    if (cells.data != 1).any():
        raise unfit
    cells.sort_indices()
    return dict(
        zip(names, np.split(cells.indices.astype(np.int32), cells.indptr[1:-1]), strict=False)
    )
