"""Rows of Ω̂ from a site's own covariates, when the coordinator has no pool."""

from dissd.client.answers.rows import covariate_rows
from dissd.client.site import Site
from dissd.numerics.precision.rows import LEAST_POOL_ROWS, precision_rows, share_of
from dissd.protocol.messages import Reply
from dissd.protocol.queries.precision import Precision
from dissd.support.errors import RefusalError


def precision(site: Site, query: Precision) -> Reply:
    usable = query.usable
    pool = covariate_rows(site, query)
    if len(pool) < LEAST_POOL_ROWS:
        raise RefusalError(f"it has fewer than {LEAST_POOL_ROWS} complete covariate rows")
    share = share_of(site.name, query.sharers, len(usable))
    found = precision_rows(pool, usable, query.method, query.penalty, share)
    omega = found.omega
    return Reply(
        own={"values": omega.data, "columns": omega.indices, "starts": omega.indptr},
        info={"rows": len(pool), "penalty": found.penalty, "raised": found.raised},
    )
