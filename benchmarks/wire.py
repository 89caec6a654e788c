"""Bytes on the wire, the distance to the arithmetic floor, and the cost of 1,000 hospitals.

    python benchmarks/wire.py

The floor is one Gram product of the pool, plus two passes over the data in each round. The network
figures are worked out from the measured bytes and times; no network is involved.
"""

import time

from measuring import cpu_timed, machine, one_thread

one_thread()

import numpy as np  # noqa: E402

import dissd  # noqa: E402
from dissd.data.synthetic import paper_study  # noqa: E402
from dissd.server.grids.local import LocalGrid  # noqa: E402

ONE_WAY_DELAY = 0.05
COORDINATOR_BITS_PER_SECOND = 1e9


def measure(loss, sites):
    """The fastest of three runs: its seconds, its seconds inside the sites, and its record."""
    study, deliver, runs = (
        paper_study(loss, sites=sites, seed=10_000),
        LocalGrid.push_messages,
        [],
    )

    def timed_delivery(*arguments, **options):
        start = time.process_time()
        replies = deliver(*arguments, **options)
        at_sites.append(time.process_time() - start)
        return replies

    LocalGrid.push_messages = timed_delivery
    try:
        for _ in range(3):
            at_sites = []
            total, result = cpu_timed(
                dissd.fit, study.sites, unlabelled=study.unlabelled, loss=loss, repeats=1
            )
            runs.append((total, sum(at_sites)))
    finally:
        LocalGrid.push_messages = deliver
    return study, *min(runs), result.to_dict()


def floor(study, rounds):
    x = np.concatenate([x for x, _ in study.sites])
    pool = np.vstack([study.sites[0][0], study.unlabelled])
    gram, _ = cpu_timed(lambda: pool.T @ pool, repeats=9)
    passes, _ = cpu_timed(lambda: (x @ study.truth) @ x, repeats=9)
    return gram + rounds * passes


if __name__ == "__main__":
    print(machine())
    print("100 sites of 100 rows, p = 500")
    for loss in ("linear", "huber", "logistic"):
        study, total, at_sites, record = measure(loss, 100)
        site, least = record["sites"][1], floor(study, record["rounds"])
        print(
            f"  {loss:9}{record['rounds']} exchanges; "
            f"a site sends {site['bytes_sent'] / 1e3:.0f} kB "
            f"and receives {site['bytes_received'] / 1e3:.0f} kB; {total:.3f} s "
            f"({at_sites:.3f} s at the sites), {total / least:.1f} times the floor ({least:.3f} s)"
        )
    _, total, at_sites, record = measure("logistic", 1_000)
    traffic = sum(site["bytes_sent"] + site["bytes_received"] for site in record["sites"])
    costs = {
        "delay": record["rounds"] * 2 * ONE_WAY_DELAY,
        "transfer": 8 * traffic / COORDINATOR_BITS_PER_SECOND,
        "coordinator": total - at_sites,
        "one site": at_sites / 1_000,
    }
    print(f"1,000 sites, logistic: {record['rounds']} exchanges, {traffic / 1e6:.0f} MB in all")
    print("  " + ", ".join(f"{name} {seconds:.3f} s" for name, seconds in costs.items()))
    print(f"  {sum(costs.values()):.1f} s with 50 ms each way and 1 Gbit/s at the coordinator")
