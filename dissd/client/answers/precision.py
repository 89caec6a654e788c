"""Rows of Ω̂ from a site's own covariates, when the coordinator has no pool."""

from dissd.client.answers.rows import covariate_rows
from dissd.client.site import Handler, Site
from dissd.numerics.precision.rows import LEAST_POOL_ROWS, precision_rows, share_of
from dissd.protocol.messages import Reply, Request
from dissd.support.errors import RefusalError


def precision(site: Site, request: Request) -> Reply:
    settings, usable = request.settings, request.arrays["usable"]
    pool = covariate_rows(site, request)
    if len(pool) < LEAST_POOL_ROWS:
        raise RefusalError(f"it has fewer than {LEAST_POOL_ROWS} complete covariate rows")
    share = share_of(site.name, settings["sharers"], len(usable))
    found = precision_rows(pool, usable, settings["method"], settings["penalty"], share)
    omega = found.omega
    return Reply(
        own={"values": omega.data, "columns": omega.indices, "starts": omega.indptr},
        info={"rows": len(pool), "penalty": found.penalty, "raised": found.raised},
    )


HANDLERS: dict[str, Handler] = {"query.precision": precision}
