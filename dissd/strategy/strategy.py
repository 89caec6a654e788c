"""The Flower Strategy. Every entry point runs its fit through this class."""

import logging
from collections.abc import Callable, Iterable

from flwr.app import Array, ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Result as FlowerResult
from flwr.serverapp.strategy import Strategy

from dissd.protocol.messages import Procedure, Request
from dissd.results.record import VALID
from dissd.results.result import Result
from dissd.strategy.analyses.fit import fit_model
from dissd.strategy.driver.checkpoint import Checkpoint
from dissd.strategy.driver.collector import Collector
from dissd.strategy.driver.exchange import read_replies, traffic_of
from dissd.strategy.driver.run import Run
from dissd.strategy.driver.signed_collector import SignedCollector
from dissd.strategy.driver.signed_study import SignedStudy
from dissd.strategy.study import Progress, Study
from dissd.support.errors import DissdError, FederationError, NoAnswerError
from dissd.support.types import Json
from dissd.transport.identity import signing

_GREETING = Request(signing.HELLO, label="proving the sites' keys")

Analysis = Callable[[Study], Procedure[Json]]
"""Yields requests, and returns a record. One whose `status` is not valid has no answer."""

_log = logging.getLogger("dissd.progress")


class DISSD(Strategy):
    """Runs one study.

    The analysis is a generator of requests (see `analyses`). Each Flower round sends the pending
    request and hands the totals back, until the analysis returns its result.
    """

    def __init__(
        self, study: Study, *, analysis: Analysis = fit_model, progress: Progress | None = None
    ) -> None:
        self.study, self._progress = study, progress
        self._signed = study if isinstance(study, SignedStudy) else None
        self._checkpoint = (self._signed and self._signed.checkpoint) or Checkpoint()
        self._sent = RecordDict()
        self._run = Run(
            lambda: analysis(study),
            study.sites,
            self._checkpoint,
            masked=study.options.secure_sums,
            earlier=[traffic_of(_GREETING, {}, {}, 0)] if self._signed else [],
        )
        self._collector = (
            SignedCollector(self._signed, self._checkpoint)
            if self._signed
            else Collector(study.sites, study.options.timeout, study.nodes)
        )

    @property
    def record(self) -> Json | None:
        """What the analysis returned, once it has."""
        return self._run.record

    @property
    def result(self) -> Result | None:
        """The fit, once `start` has returned."""
        return None if self.record is None or "terms" not in self.record else Result(self.record)

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        if self._run.pending is None:
            return []
        number = self._run.round
        if self._progress and self._signed and number == 2:
            self._progress(1, _GREETING.label)
        messages = self._collector.messages(self._run.pending, number, grid)
        if self._progress:
            self._progress(number, self._run.pending.label)
        self._sent = messages[0].content
        return messages

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        if (request := self._run.pending) is None:
            return None, None
        arrived, masked = self._collector.by_site(replies), self.study.options.secure_sums
        answer, traffic = read_replies(request, self._sent, arrived, masked=masked)
        self._run.advance(answer, traffic)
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
            while self._run.pending is not None:
                number = self._run.round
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
        assert self.record is not None
        status = self.record.get("status", VALID[0])
        failure = NoAnswerError(f"the fit has no valid answer ({status})")
        if status not in VALID:
            self._checkpoint.clear()
        self._collector.dismiss(grid, None if status in VALID else failure)
        outcome = FlowerResult(self._coefficients() or ArrayRecord())
        if evaluate_fn and (metrics := evaluate_fn(self.record["rounds"], outcome.arrays)):
            outcome.evaluate_metrics_serverapp[self.record["rounds"]] = metrics
        return outcome

    def _coefficients(self) -> ArrayRecord | None:
        if self.result is None:
            return None
        return ArrayRecord({"coefficients": Array(self.result.coefficients)})
