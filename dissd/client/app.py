"""The entry point of `flwr run` at a node: the ClientApp, finding its site in Flower's config."""

import sys
from pathlib import Path

from flwr.app import Context

from dissd.client.site_app import Responder, SiteApp
from dissd.client.site_file import hospital
from dissd.support.errors import InputError


def open_site(context: Context) -> Responder:
    if "site" in context.node_config:
        return hospital(Path(str(context.node_config["site"])))
    if _is_simulated(context):
        from dissd.launch.flower.simulated_site import simulated_site

        return simulated_site(context)
    raise InputError('its --node-config names no site file, as in site="/etc/dissd/site.toml"')


def _is_simulated(context: Context) -> bool:
    """Only in Flower's simulation engine may the run config name a table.

    Real SuperNodes are often given a `partition-id` too, so that alone proves nothing.
    """
    ray = sys.modules.get("ray")
    return "partition-id" in context.node_config and ray is not None and bool(ray.is_initialized())


app = SiteApp(open_site)
