"""The ServerApp's work under `flwr run`: a study from the run config, and the result in its log."""

from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path

from flwr.serverapp import Grid

from dissd.data.demos import load_demo
from dissd.data.read.sources import as_table
from dissd.launch.flower.bundle import Bundle
from dissd.launch.flower.run_config import RunConfig
from dissd.protocol.messages import ROLL_CALL, Request
from dissd.results.folder import check_folder
from dissd.results.result import Result
from dissd.results.terminal import deliver
from dissd.server.session import Session
from dissd.server.study_file import load_study_file
from dissd.strategy.driver.collector import wait_for_nodes
from dissd.strategy.strategy import run_analysis
from dissd.strategy.study import Progress, Study
from dissd.support.console import err, plain, show_round
from dissd.support.errors import DissdError, FederationError, InputError
from dissd.support.progress import show_long_work
from dissd.support.types import Json
from dissd.transport import codec
from dissd.transport.grid import exchange_messages, new_message

Run = Callable[[Study, Progress | None], Json]


def run_from_config(values: Mapping[str, object], grid: Grid, run: Run) -> None:
    config = RunConfig(values)
    if folder := config.path("bundle"):
        Bundle(folder).carry_out(run)
        return
    show_long_work()
    try:
        check_folder(out := config.path("out"))
        if path := config.path("study"):
            session = Session(load_study_file(path), "flower")
            session.check_folders(out)
            with session.open():
                session.run(partial(run_analysis, grid), out, False)
        else:
            study, truth = _study(config, grid)
            deliver(Result(run(study, show_round)), out, False, truth)
    except DissdError as error:
        err.print(f"error: {plain(error)}", soft_wrap=True)
        raise  # So that Flower marks the run as failed.


def _study(config: RunConfig, grid: Grid) -> tuple[Study, dict[str, float] | None]:
    demo = None if config.items("files") else load_demo(config.text("demo") or "paper")
    options, reading = config.choices(demo.options if demo else None)
    if options.secure_sums:
        raise InputError(
            "under `flwr run`, secure sums need keys: lay them out with `dissd scaffold`, and set "
            "'study' and 'sites' in the run config"
        )
    unlabelled: Path | object = demo.unlabelled if demo else config.path("unlabelled")
    nodes, notes = _call_the_roll(grid, options.timeout)
    study = Study(
        options=options,
        sites=tuple(sorted(nodes)),
        pool=() if unlabelled is None else (as_table(unlabelled, reading),),
        codebook=reading.codebook,
        notices=tuple(notes),
        settings={
            "runtime": "simulation",
            "site_column": config.text("site-column"),
            "reading": reading.to_json(),
        },
        nodes=tuple(nodes.values()),
    )
    return study, demo.truth if demo else None


def _call_the_roll(grid: Grid, timeout: float) -> tuple[dict[str, int], list[str]]:
    """Each simulated site's node, and what it noted in reading. The server opens no site's file."""
    content = codec.encode_request(Request(ROLL_CALL))
    asked: set[int] = set()
    nodes: dict[str, int] = {}
    notes: list[str] = []
    expected = 1
    while len(asked) < expected:
        new = set(wait_for_nodes(grid, expected, timeout)) - asked
        asked |= new
        messages = [new_message(grid, content, ROLL_CALL, node, "") for node in new]
        replies = [r for r in exchange_messages(grid, messages, timeout) if not r.has_error()]
        if len(replies) < len(messages):
            raise FederationError("a node did not answer; its log says why")
        for message in replies:
            reply = codec.decode_reply(message.content)
            if isinstance(reply, DissdError):
                raise type(reply)(f"a node could not open its site: {reply.message}")
            expected = reply.info["nodes"]
            notes += reply.info["notes"]
            if name := codec.sender(message.content):
                nodes[name] = message.metadata.src_node_id
    return nodes, sorted(set(notes))
