"""The rows of one run, and how an estimate is scored on them."""

import functools
import zlib
from dataclasses import dataclass

import numpy as np

from dissd.data.synthetic import paper_covariates, paper_outcome, paper_truth
from dissd.reproduce.runs import Setting
from dissd.support.types import Floats

Sample = tuple[Floats, Floats]
MOST_UNLABELLED = 450
_VALIDATION_ROWS = 2000


@dataclass(frozen=True)
class Draw:
    sites: list[Sample]
    """The first is the master."""
    unlabelled: Floats | None
    truth: Floats | None = None
    test: Sample | None = None

    def error(self, beta: Floats) -> float:
        if self.test is not None:
            return float(np.mean((self.test[0] @ beta - self.test[1]) ** 2))
        assert self.truth is not None
        return float(np.linalg.norm(beta - self.truth))

    def f1(self, beta: Floats) -> float:
        """The harmonic mean of precision and recall, or 0 where the truth is unknown."""
        if self.truth is None:
            return 0.0
        found, real = beta != 0, self.truth != 0
        return float(2 * (found & real).sum() / (found.sum() + real.sum()))


def as_sites(x: Floats, y: Floats, count: int) -> list[Sample]:
    return list(zip(np.split(x, count), np.split(y, count), strict=True))


def simulated(setting: Setting, seed: int) -> Draw:
    """Settings of one seed share their covariates, so that they compare in pairs."""
    x = _covariates(seed, MOST_UNLABELLED + setting.sites * setting.rows, setting.terms)
    spare, x = x[: setting.pool - setting.rows], x[MOST_UNLABELLED:]
    truth = paper_truth(setting.terms, setting.signals)
    y = paper_outcome(_stream(seed, "outcome", setting), x @ truth, setting.loss)
    return Draw(as_sites(x, y, setting.sites), spare if len(spare) else None, truth=truth)


def simulated_validation(setting: Setting, seed: int) -> Sample:
    """Further labelled rows, on which the rivals are tuned."""
    rng = _stream(seed, "validation", setting)
    x = paper_covariates(rng, _VALIDATION_ROWS, setting.terms)
    return x, paper_outcome(rng, x @ paper_truth(setting.terms, setting.signals), setting.loss)


@functools.lru_cache(maxsize=1)
def _covariates(seed: int, rows: int, terms: int) -> Floats:
    x = paper_covariates(np.random.default_rng([seed, terms]), rows, terms)
    x.flags.writeable = False
    return x


def _stream(seed: int, purpose: str, setting: Setting) -> np.random.Generator:
    label = zlib.crc32(f"{purpose} {setting.loss}".encode())
    return np.random.default_rng([seed, setting.terms, setting.signals, label])
