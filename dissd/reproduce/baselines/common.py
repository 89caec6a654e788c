"""What the baselines share: their input, their output and the gradient over all sites."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from dissd.families import Loss
from dissd.reproduce.draws import Sample
from dissd.support.types import Floats


@dataclass(frozen=True)
class Task:
    loss: Loss
    sites: Sequence[Sample]
    """The first is the master."""
    validation: Sample

    def score(self, beta: Floats) -> float:
        """The mean loss on the validation rows."""
        x, y = self.validation
        return float(self.loss.value(x @ beta, y).mean())

    def gradient(self, beta: Floats, sites: Sequence[Sample] | None = None) -> Floats:
        """The gradient of the mean loss over the rows of these sites, or of all."""
        sites = self.sites if sites is None else sites
        total = sum(self.loss.psi(x @ beta, y) @ x for x, y in sites)
        return np.asarray(total / sum(len(y) for _, y in sites))


@dataclass
class Trace:
    """The estimates of a method at its chosen tuning, and the CPU seconds that each took."""

    path: list[Floats]
    seconds: list[float]
    penalty: float = 0.0
    """The last λ."""
    diverged: bool = False
    """Whether it stopped at a step that exploded or has no solution."""
    parts: dict[str, float] = field(default_factory=dict)


class Stopwatch:
    def __init__(self) -> None:
        self._last = time.process_time()

    def lap(self) -> float:
        """CPU seconds since the last lap."""
        before, self._last = self._last, time.process_time()
        return self._last - before
