"""The rows' weights in a run's earlier replies.

They are residuals, whose signs are the outcomes, so they stay in memory. The ledger keeps the
requests, from which a new process works them out again.
"""

import dataclasses

from dissd.client.governance.catalogue import answer
from dissd.client.governance.ledger import Ledger
from dissd.client.governance.spread import Weights
from dissd.client.site import Site
from dissd.protocol import spread
from dissd.protocol.messages import Request
from dissd.support.types import Floats
from dissd.transport import codec


def without_spread(request: Request) -> Request:
    """The request as its `Query` declares it."""
    if spread.KEY not in request.settings:
        return request
    settings = {key: value for key, value in request.settings.items() if key != spread.KEY}
    return request.once("plain", lambda: dataclasses.replace(request, settings=settings))


class History:
    def __init__(self) -> None:
        self._run = ""
        self._replies: list[tuple[int, bool, Weights]] = []

    def clear(self) -> None:
        self._run, self._replies = "", []

    def restore(self, site: Site, ledger: Ledger, run: str) -> None:
        if self._run == run:
            return
        self.clear()
        for number, action, content in ledger.requests():
            request = codec.decode_request(action, content)
            self._note(number, request, answer(site, without_spread(request)).row_weights)
        self._run = run

    def add(self, ledger: Ledger, number: int, request: Request, weights: Weights) -> None:
        ledger.keep_request(number, request.action, codec.encode_request(request))
        self._note(number, request, weights)

    def weights(self, kind: str) -> list[Floats]:
        return [weights[kind] for *_, weights in self._replies if kind in weights]

    def summed(self, before: int) -> list[Weights]:
        """One for each earlier round that had sums for the spread, and so the same at all sites."""
        rounds = {n: weights for n, is_summed, weights in self._replies if is_summed and n < before}
        return list(rounds.values())

    def _note(self, number: int, request: Request, weights: Weights) -> None:
        self._replies.append((number, spread.KEY in request.settings, weights))
