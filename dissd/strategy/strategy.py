"""The Flower Strategy. Every entry point runs its fit through this class."""

import logging
from collections.abc import Callable, Iterable

from flwr.app import Array, ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Result as FlowerResult
from flwr.serverapp.strategy import Strategy

from dissd.protocol.messages import Answer, Request
from dissd.results.result import Result
from dissd.strategy.analyses.fit import analyse
from dissd.strategy.driver.checkpoint import Checkpoint, SavedRound
from dissd.strategy.driver.collector import Collector
from dissd.strategy.driver.exchange import Exchange, read_replies, traffic_of, with_traffic
from dissd.strategy.driver.signed_collector import SignedCollector
from dissd.strategy.driver.signed_study import SignedStudy
from dissd.strategy.study import Progress, Study
from dissd.support.errors import DissdError, FederationError, NoAnswerError
from dissd.support.types import Json
from dissd.support.wording import counted
from dissd.transport import codec
from dissd.transport.identity import signing

_GREETING = Request(signing.HELLO, label="proving the sites' keys")

_log = logging.getLogger("dissd.progress")


class DISSD(Strategy):
    """Runs one study.

    The analysis is a generator of requests (see `analysis`). Each Flower round sends the pending
    request and hands the totals back, until the analysis returns its result.
    """

    def __init__(self, study: Study, *, progress: Progress | None = None) -> None:
        self.study = study
        self.result: Result | None = None
        self._progress = progress
        self._signed = study if isinstance(study, SignedStudy) else None
        self._checkpoint = (self._signed and self._signed.checkpoint) or Checkpoint()
        self._sent = RecordDict()
        self._begin()
        if not self._resume():
            _log.info("the saved rounds belong to another study or release; starting afresh")
            self._checkpoint.clear()
            self._begin()
        self._collector = (
            SignedCollector(self._signed, self._checkpoint)
            if self._signed
            else Collector(study.sites, study.options.timeout, study.nodes)
        )

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        if self._request is None:
            return []
        number = len(self._exchange.log) + 1
        if self._progress and self._signed and number == 2:
            self._progress(1, _GREETING.label)
        messages = self._collector.messages(self._request, number, grid)
        if self._progress:
            self._progress(number, self._request.label)
        self._sent = messages[0].content
        return messages

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        if (request := self._request) is None:
            return None, None
        arrived, masked = self._collector.by_site(replies), self.study.options.secure_sums
        answer, traffic = read_replies(request, self._sent, arrived, masked=masked)
        if self._signed and self._signed.checkpoint:
            saved = SavedRound(self._fingerprint(request), answer, traffic)
            self._checkpoint.keep(len(self._exchange.log) + 1, saved)
        self._advance(answer, traffic)
        return self._coefficients(), None

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Nothing: the loss comes back with each round's sums."""
        return []

    def aggregate_evaluate(
        self, server_round: int, replies: Iterable[Message]
    ) -> MetricRecord | None:
        return None

    def summary(self) -> None:
        _log.debug("DISSD on %d sites: %s", len(self.study.sites), self.study.options)

    def start(
        self,
        grid: Grid,
        initial_arrays: ArrayRecord | None = None,
        num_rounds: int | None = None,
        timeout: float | None = None,
        train_config: ConfigRecord | None = None,
        evaluate_config: ConfigRecord | None = None,
        evaluate_fn: Callable[[int, ArrayRecord], MetricRecord | None] | None = None,
    ) -> FlowerResult:
        """Run until the analysis ends, which Flower's own loop cannot do.

        The study's options decide the start and the number of rounds. `evaluate_fn` sees the
        final coefficients.
        """
        self.summary()
        self._collector.timeout = timeout or self._collector.timeout
        try:
            while self._request is not None:
                number = len(self._exchange.log) + 1
                messages = list(self.configure_train(number, ArrayRecord(), ConfigRecord(), grid))
                self.aggregate_train(number, self._collector.collect(messages, grid))
        except DissdError as error:
            if not isinstance(error, FederationError):  # Only a fault is worth resuming.
                self._checkpoint.clear()
            self._collector.dismiss(grid, error)
            raise
        except Exception:
            self._collector.dismiss(grid, FederationError("the coordinator failed"))
            raise
        assert self.result is not None
        failure = NoAnswerError(f"the fit has no valid answer ({self.result.status})")
        self._collector.dismiss(grid, None if self.result.valid else failure)
        outcome = FlowerResult(self._coefficients() or ArrayRecord())
        if evaluate_fn and (metrics := evaluate_fn(self.result.rounds, outcome.arrays)):
            outcome.evaluate_metrics_serverapp[self.result.rounds] = metrics
        return outcome

    def _begin(self) -> None:
        self._exchange = Exchange(self.study.sites)
        if self._signed:
            self._exchange.note(traffic_of(_GREETING, {}, {}, 0))
        self._analysis = analyse(self.study)
        self._request: Request | None = next(self._analysis)

    def _resume(self) -> bool:
        """Replay the saved rounds. False if this study would have asked other questions."""
        replayed = 0
        for saved in self._checkpoint.rounds():
            if self._request is None or saved.request != self._fingerprint(self._request):
                self.result = None
                return False
            try:
                self._advance(saved.answer, saved.traffic)
            except Exception:  # The run ended here, and would only end here again.
                return False
            replayed += 1
        if replayed:
            _log.info(f"resuming after {counted(len(self._exchange.log), 'saved round')}")
        return True

    def _advance(self, answer: Answer, traffic: Json) -> None:
        self._exchange.note(traffic)
        try:
            self._request = self._analysis.send(answer)
        except StopIteration as finished:
            self._request = None
            self.result = Result(with_traffic(finished.value, self._exchange))

    def _coefficients(self) -> ArrayRecord | None:
        if self.result is None:
            return None
        return ArrayRecord({"coefficients": Array(self.result.coefficients)})

    def _fingerprint(self, request: Request) -> str:
        content = codec.encode_request(request, masked=int(self.study.options.secure_sums))
        return signing.digest(content, request.action).hex()
