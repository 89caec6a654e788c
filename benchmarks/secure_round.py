"""Time a round among 20 site processes beside a bare Flower gRPC echo of the same bytes.

    python -m benchmarks.secure_round

The round is a real one of a sparse logistic fit at p = 500, with TLS, signatures, each site's sums,
policy, masks, ledger and audit log, and the coordinator's unmasking. The echo has none of those,
not even TLS. Both use Flower's server and client on loopback.
"""

import logging
import multiprocessing
import statistics
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmarks.measuring import machine, one_thread

one_thread()

import pandas as pd  # noqa: E402

from benchmarks.forking import Command, free_port  # noqa: E402
from dissd.data.synthetic import paper_study  # noqa: E402
from dissd.server.serve import serve  # noqa: E402
from dissd.server.study_file import load_study_file  # noqa: E402
from dissd.strategy.driver.run import Run  # noqa: E402

SITES, ROWS, STUDIES, ECHOES = 20, 200, 3, 5


def secure_rounds(folder):
    """For each fitting round: its seconds, and the bytes that a site received and sent."""
    study, names = paper_study("logistic", sites=SITES, rows=ROWS, pool=0), []
    for number, (x, y) in enumerate(study.sites):
        names.append(folder / f"site{number:02}.csv")
        pd.DataFrame(x).add_prefix("x").assign(y=y).round(5).to_csv(names[-1], index=False)
    model = ("--outcome", "y", "--loss", "logistic", "--port", free_port())
    scaffold = Command(folder / "scaffold", "scaffold", folder / "study", *names, *model)
    if scaffold.wait():
        sys.exit(scaffold.stderr)
    paths = sorted(folder.glob("study/sites/*/site.toml"))
    sites = [Command(path.parent / "log", "join", path, "--stay") for path in paths]
    rounds, advance, began = [], Run.advance, [0.0]

    def timed_advance(self, answer, traffic):
        if traffic["summary"]["action"] == "train.step":
            seconds = time.perf_counter() - began[0]
            rounds.append((seconds, traffic["received"], traffic["sent"]["site00"]))
        advance(self, answer, traffic)
        began[0] = time.perf_counter()

    Run.advance = timed_advance
    try:
        file = load_study_file(folder / "study" / "study.toml")
        for _ in range(STUDIES):
            with file.open("serve") as opened:
                serve(file.settings, opened)
    finally:
        for site in sites:
            site.kill()
    return rounds


def echo_client(port):
    from flwr.client import Client, start_client
    from flwr.common import Code, FitRes, Parameters, Status

    class Echo(Client):
        def fit(self, ins):
            return FitRes(Status(Code.OK, ""), Parameters([bytes(ins.config["size"])], ""), 0, {})

    logging.getLogger("flwr").setLevel(logging.CRITICAL)
    start_client(server_address=f"127.0.0.1:{port}", client=Echo(), insecure=True)


def echo_rounds(sizes):
    from flwr.common import FitIns, Parameters
    from flwr.server import SimpleClientManager

    from dissd.transport.grpc import server_module

    port, manager, context = (
        free_port(),
        SimpleClientManager(),
        multiprocessing.get_context("forkserver"),
    )
    server = server_module("grpc_server").start_grpc_server(manager, f"127.0.0.1:{port}")
    clients = [context.Process(target=echo_client, args=(port,)) for _ in range(SITES)]
    for client in clients:
        client.start()
    try:
        manager.wait_for(SITES, timeout=120)
        with ThreadPoolExecutor(SITES) as pool:

            def echo(received, sent):
                ins, start = (
                    FitIns(Parameters([bytes(received)], ""), {"size": sent}),
                    time.perf_counter(),
                )
                list(pool.map(lambda proxy: proxy.fit(ins, 60, None), manager.all().values()))
                return time.perf_counter() - start

            return [statistics.median(echo(*size) for _ in range(ECHOES)) for size in sizes]
    finally:
        for client in clients:
            client.kill()
        server.stop(0).wait()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        measured = secure_rounds(Path(name))
    sizes = list(dict.fromkeys((received, sent) for _, received, sent in measured))
    print(machine())
    print(f"{'kB in':>8}{'kB out':>8}{'round, ms':>11}{'echo, ms':>10}{'ratio':>7}")
    pairs = []
    for size, echo in zip(sizes, echo_rounds(sizes), strict=True):
        times = [seconds for seconds, *same in measured if tuple(same) == size]
        ours = statistics.median(times)
        pairs += [(ours, echo)] * len(times)
        kilobytes = "".join(f"{count / 1e3:8.0f}" for count in size)
        print(f"{kilobytes}{1e3 * ours:11.1f}{1e3 * echo:10.1f}{ours / echo:7.1f}")
    ours, echo = map(statistics.mean, zip(*pairs, strict=True))
    print(f"mean: {1e3 * ours:.1f} ms, {ours / echo:.1f} times the echo ({1e3 * echo:.1f} ms)")
