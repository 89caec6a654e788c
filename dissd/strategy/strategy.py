"""The Flower Strategy. Every entry point runs its analysis through this class."""

import logging
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self

from flwr.app import Array, ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Result as FlowerResult
from flwr.serverapp.strategy import Strategy

from dissd.protocol.messages import Procedure, Request, Snapshot
from dissd.results.gate.gate import published
from dissd.results.record import VALID
from dissd.results.result import Result
from dissd.strategy.analyses.fit import fit_model
from dissd.strategy.analyses.private_fit import only_private
from dissd.strategy.driver.checkpoint import Checkpoint
from dissd.strategy.driver.collector import Collector
from dissd.strategy.driver.exchange import read_replies, traffic_of
from dissd.strategy.driver.run import Run
from dissd.strategy.driver.signed_collector import SignedCollector
from dissd.strategy.driver.signed_study import SignedStudy
from dissd.strategy.driver.study_spread import within_spread
from dissd.strategy.study import Progress, Study, named_study
from dissd.support.errors import DissdError, FederationError, NoAnswerError
from dissd.support.types import Json
from dissd.transport.identity import signing

Analysis = Callable[[Study], Procedure[Json]]
"""Yields requests, and returns a record. One whose `status` is not valid has no answer."""

_GREETING = Request(signing.HELLO, label="proving the sites' keys")

_log = logging.getLogger("dissd.progress")


class DISSD(Strategy):
    """One regression across the sites of a Flower Grid, whose nodes run `dissd.client_app`.

    Each Flower round is one exchange: it sends the pending request, and hands the totals to the
    analysis. Call `start`, then read `result`.

    Args:
        sites: The sites' names. The study needs a node for each, and no other.
        unlabelled: Covariate rows for the coordinator's pool: an array, a DataFrame or a path.
        **options: The options of `dissd.fit`, such as `formula="y ~ a + b"` or `loss="huber"`.
    """

    def __init__(self, sites: Sequence[str], *, unlabelled: Any = None, **options: Any) -> None:
        self._prepare(named_study(sites, unlabelled, options), fit_model, None)

    @classmethod
    def _of_study(
        cls, study: Study, progress: Progress | None = None, analysis: Analysis = fit_model
    ) -> Self:
        """For dissd's own runtimes, whose studies may have keys, a checkpoint or no fit."""
        strategy = cls.__new__(cls)
        strategy._prepare(study, analysis, progress)
        return strategy

    def _prepare(self, study: Study, analysis: Analysis, progress: Progress | None) -> None:
        self._study, self._progress = study, progress
        self._signed = study if isinstance(study, SignedStudy) else None
        self._checkpoint = (self._signed and self._signed.checkpoint) or Checkpoint()
        self._sent = RecordDict()
        self._snapshot: Snapshot | None = None
        has_limits = study.governed and study.options.secure_sums
        guard = only_private if study.options.private else within_spread if has_limits else None
        self._run = Run(
            lambda: guard(analysis(study)) if guard else analysis(study),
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
    def result(self) -> Result | None:
        """The fit, or None until it has ended."""
        record = self._published()
        return None if record is None or "terms" not in record else Result(record)

    def _published(self, *, more_may_follow: bool = False) -> Json | None:
        if (record := self._run.record) is None:
            return None
        return published({"": record}, more_may_follow=more_may_follow)[""]

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        if (request := self._run.pending) is None:
            return []
        number = self._run.round
        if self._progress and self._signed and number == 2:
            self._progress(1, _GREETING.label)
        messages = self._collector.messages(request, number, grid)
        if self._progress:
            self._progress(number, request.label)
        self._sent = messages[0].content
        return messages

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        """The coefficients after this round, and the round's metrics."""
        if (request := self._run.pending) is None:
            return None, None
        arrived, masked = self._collector.by_site(replies), self._study.options.secure_sums
        answer, traffic = read_replies(request, self._sent, arrived, masked=masked)
        self._run.advance(answer, traffic)

        metrics: Json = {"sites": len(arrived), "bytes_sent": sum(traffic["sent"].values())}
        if snapshot := self._run.pending and self._run.pending.snapshot:
            if self._snapshot is None or snapshot.metrics is not self._snapshot.metrics:
                metrics |= {k: v for k, v in snapshot.metrics.items() if v is not None}
            self._snapshot = snapshot
        return self._coefficients(), MetricRecord(metrics)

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
        _log.debug("DISSD on %d sites: %s", len(self._study.sites), self._study.options)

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

        The options decide the start and the number of rounds, so `initial_arrays`, `num_rounds`
        and the configs are not used. `evaluate_fn` sees round 0 and each later one. Its record
        holds `coefficients` once the terms are agreed, and is empty before.
        """
        self.summary()
        self._collector.timeout = timeout or self._collector.timeout
        outcome = FlowerResult(self._coefficients())

        def evaluate(number: int) -> None:
            if evaluate_fn and (metrics := evaluate_fn(number, outcome.arrays)) is not None:
                outcome.evaluate_metrics_serverapp[number] = metrics

        try:
            evaluate(self._run.round - 1)
            while self._run.pending is not None:
                number = self._run.round
                messages = list(self.configure_train(number, outcome.arrays, ConfigRecord(), grid))
                replies = self._collector.collect(messages, grid)
                arrays, metrics = self.aggregate_train(number, replies)
                outcome.arrays = arrays or ArrayRecord()
                outcome.train_metrics_clientapp[number] = metrics or MetricRecord()
                evaluate(number)
        except DissdError as error:
            self._end(grid, error)
            raise
        except Exception:
            self._end(grid, FederationError("the coordinator failed"))
            raise
        assert self._run.record is not None
        status = self._run.record.get("status", VALID[0])
        failure = NoAnswerError(f"the fit has no valid answer ({status})")
        self._end(grid, None if status in VALID else failure)
        return outcome

    def _end(self, grid: Grid, error: DissdError | None) -> None:
        if error and not isinstance(error, FederationError):  # Only a fault is worth resuming.
            self._checkpoint.clear()
        is_one_of_several = bool(self._signed and self._signed.is_one_of_several)
        self._collector.dismiss(grid, error, self._published(more_may_follow=is_one_of_several))

    def _coefficients(self) -> ArrayRecord:
        latest = self.result or self._snapshot
        return ArrayRecord({"coefficients": Array(latest.coefficients)} if latest else {})


def run_analysis(
    grid: Grid, study: Study, progress: Progress | None = None, analysis: Analysis = fit_model
) -> Json:
    """The record of any analysis, past the gate unless it is one of a study's several."""
    strategy = DISSD._of_study(study, progress, analysis)
    strategy.start(grid)
    is_one_of_several = isinstance(study, SignedStudy) and study.is_one_of_several
    record = strategy._run.record if is_one_of_several else strategy._published()
    assert record is not None
    return record
