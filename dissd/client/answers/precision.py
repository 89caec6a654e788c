"""Rows of Ω̂ from a site's own covariates, when the coordinator has no pool."""

from dissd.client.answers.imputation.completed import Imputations
from dissd.client.site import Site
from dissd.numerics.precision.rows import LEAST_POOL_ROWS, precision_rows, share_of
from dissd.numerics.shifted import standardised_pool
from dissd.protocol.messages import Reply
from dissd.protocol.queries.precision import Precision
from dissd.support.errors import RefusalError


def precision(site: Site, query: Precision) -> Reply:
    usable = query.usable
    rows = site.rows(query.design)
    parts = Imputations(site, query).pool() if query.equations else [rows.x, rows.unlabelled]
    pool = standardised_pool(parts, *query.scaling[:, :-1])
    if len(pool) < LEAST_POOL_ROWS:
        raise RefusalError(f"it has fewer than {LEAST_POOL_ROWS} complete covariate rows")
    share = share_of(site.name, query.sharers, len(usable))
    found = precision_rows(pool, usable, query.method, query.penalty, share)
    omega = found.omega
    return Reply(
        own={"values": omega.data, "columns": omega.indices, "starts": omega.indptr},
        info={"rows": len(pool), "penalty": found.penalty, "raised": found.raised},
    )
