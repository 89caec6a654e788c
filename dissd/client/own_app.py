"""`dissd.client_app`, the ClientApp for a Flower app of one's own."""

from collections.abc import Callable
from functools import partial
from typing import Any

from flwr.app import Context
from flwr.clientapp import ClientApp

from dissd.client.failures import as_failure, log
from dissd.client.open_site import answer_openly
from dissd.client.site import Site
from dissd.client.site_app import Responder, SiteApp
from dissd.data.read.options import Reading
from dissd.data.read.sources import as_table
from dissd.support.errors import InputError


def client_app(load: Callable[[Context], tuple[str, Any]], **reading: Any) -> ClientApp:
    """A ClientApp that answers `dissd.DISSD`.

    It has no policy and no secure sums: the server sees each site's own sums.

    Args:
        load: Given a node's context, returns its site's name and its table, which is a DataFrame,
            an `(X, y)` pair or a path. It is called for each message.
        **reading: The reading options of `dissd.fit`, such as `missing=["-99"]`.
    """
    choices = Reading.from_mapping(reading)

    def find_site(context: Context) -> Responder:
        try:
            match load(context):
                case (str() as name, source) if name:
                    site = Site(name, as_table(source, choices))
                case _:
                    raise InputError("its loader must return the site's name and its table")
        except Exception as error:
            log.error("could not load the site: %s", as_failure(error, "the request"))
            raise
        return partial(answer_openly, site, to_owner=False)

    return SiteApp(find_site)
