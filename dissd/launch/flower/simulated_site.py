"""A node of Flower's simulation engine. Its user holds every file, so the run config names them."""

from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from flwr.app import Context, RecordDict

from dissd.client.site_app import Responder
from dissd.client.site_file import hospital
from dissd.data.demos import load_demo
from dissd.data.read.options import Reading
from dissd.data.tables.table import Table, reading_notices
from dissd.launch.flower.bundle import Bundle
from dissd.launch.flower.run_config import RunConfig
from dissd.launch.site_payload import SitePayload
from dissd.launch.sites import site_tables
from dissd.protocol.messages import ROLL_CALL, Reply
from dissd.support.errors import InputError
from dissd.transport import codec


def simulated_site(context: Context) -> Responder:
    number, nodes = (int(context.node_config[key]) for key in ("partition-id", "num-partitions"))
    config = RunConfig(context.run_config)
    if folder := config.path("bundle"):
        return Bundle(folder).responder(number)
    if folder := config.path("sites"):
        files = sorted(folder.glob("*/site.toml"))
        _check_room(len(files), nodes)
        if number >= len(files):
            raise InputError("it is a spare node")
        return hospital(files[number])
    tables = _tables(context.run_id, tuple(context.run_config.items()), nodes)
    _check_room(len(tables), nodes)
    own = list(tables.items())[number : number + 1]

    def respond(action: str, content: RecordDict) -> RecordDict:
        if action != ROLL_CALL:
            return SitePayload(*own[0]).responder()(action, content)
        info = {"nodes": nodes, "notes": reading_notices([table for _, table in own])}
        return codec.encode_reply(own[0][0] if own else "", Reply(info=info))

    return respond


def _check_room(sites: int, nodes: int) -> None:
    if not sites:
        raise InputError("the run config's 'sites' holds no folder with a site.toml")
    if sites > nodes:
        raise InputError(
            f"there are {sites} sites but {nodes} nodes; add "
            f'--federation-config "num-supernodes={sites}"'
        )


@lru_cache(maxsize=1)
def _tables(run: int, values: tuple[tuple[str, object], ...], nodes: int) -> dict[str, Table]:
    config = RunConfig(dict(values))
    if files := config.items("files"):
        return site_tables(files, config.text("site-column"), config.choices()[1])
    sites = load_demo(config.text("demo") or "paper").sites
    # A demo runs on however many nodes there are.
    parts = list(sites.values())
    names = list(sites)[:nodes]
    return site_tables({n: _joined(parts[k::nodes]) for k, n in enumerate(names)}, None, Reading())


def _joined(parts: list[Any]) -> Any:
    if isinstance(parts[0], pd.DataFrame):
        return pd.concat(parts)
    return tuple(np.concatenate(arrays) for arrays in zip(*parts, strict=True))
