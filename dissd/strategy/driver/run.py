"""Driving any analysis, and resuming it from the answers that a checkpoint holds."""

import logging
from collections.abc import Callable, Sequence

from dissd.protocol.messages import Answer, Procedure, Request
from dissd.strategy.driver.checkpoint import Checkpoint, SavedRound
from dissd.strategy.driver.exchange import Traffic
from dissd.support.errors import DissdError
from dissd.support.types import Json
from dissd.support.wording import counted
from dissd.transport import codec
from dissd.transport.identity import signing

_KEPT = "The saved rounds are kept; to discard them, run this again with --fresh"

_log = logging.getLogger("dissd.progress")


class Run:
    """An analysis in progress: send `pending` to the sites, and `advance` with their answer.

    Its requests depend on the answers so far and on nothing else, so replaying them resumes it.
    """

    def __init__(
        self,
        analysis: Callable[[], Procedure[Json]],
        sites: Sequence[str],
        checkpoint: Checkpoint,
        *,
        masked: bool,
        earlier: Sequence[Json] = (),
    ) -> None:
        """`earlier` is the traffic of the exchanges that come before the analysis."""
        self._analysis, self._sites, self._earlier = analysis, sites, earlier
        self._checkpoint, self._masked = checkpoint, masked
        self._begin()
        if not self._replay():
            _log.info("the saved rounds belong to another study or release; starting afresh")
            checkpoint.clear()
            self._begin()

    @property
    def round(self) -> int:
        """The number of the pending exchange."""
        return len(self.traffic.log) + 1

    def advance(self, answer: Answer, traffic: Json) -> None:
        if self._checkpoint.is_stored:
            self._checkpoint.keep(self.round, SavedRound(self._fingerprint(), answer, traffic))
        self._feed(answer, traffic)

    def _begin(self) -> None:
        self.traffic = Traffic(self._sites)
        for traffic in self._earlier:
            self.traffic.note(traffic)
        self._procedure = self._analysis()
        self.pending: Request | None = next(self._procedure)
        self.record: Json | None = None
        """What the analysis returned, with what crossed the wire. It has yet to pass the gate."""

    def _replay(self) -> bool:
        """False if this study would have asked other questions than the saved ones."""
        for saved in self._checkpoint.rounds():
            if self.pending is None or saved.request != self._fingerprint():
                return False
            try:
                self._feed(saved.answer, saved.traffic)
            except DissdError as error:
                # The cause may pass, as a lack of memory does, and the rounds cost budget.
                raise type(error)(f"{error.message}. {_KEPT}", private=error.private) from None
        if len(self.traffic.log) > len(self._earlier):
            _log.info(f"resuming after {counted(len(self.traffic.log), 'saved round')}")
        return True

    def _feed(self, answer: Answer, traffic: Json) -> None:
        self.traffic.note(traffic)
        try:
            self.pending = self._procedure.send(answer)
        except StopIteration as finished:
            self.pending, self.record = None, self.traffic.added_to(finished.value)

    def _fingerprint(self) -> str:
        assert self.pending is not None
        # The protocol's version is left at 1, so that an upgrade alone never discards a run.
        content = codec.encode_request(self.pending, masked=int(self._masked), version=1)
        return signing.digest(content, self.pending.action).hex()
