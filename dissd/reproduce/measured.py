"""The finished runs, gathered over seeds."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from dissd.reproduce.plan import Cell
from dissd.reproduce.runs import Outcome, Run, Setting
from dissd.results.record import VALID
from dissd.support.types import Floats


class Measured:
    def __init__(self, outcomes: Mapping[Run, Outcome]) -> None:
        self._cells: dict[Cell, dict[int, Outcome]] = defaultdict(dict)
        for run in sorted(outcomes, key=lambda run: run.seed):
            self._cells[run.setting, run.method][run.seed] = outcomes[run]

    def of(self, setting: Setting, method: str) -> list[Outcome]:
        return list(self._cells[setting, method].values())

    def errors(self, setting: Setting, method: str, step: int = -1) -> Floats:
        return np.array([outcome.error[step] for outcome in self.of(setting, method)])

    def failures(self, setting: Setting, method: str) -> int:
        return sum(outcome.status not in VALID for outcome in self.of(setting, method))

    def paired(self, first: Cell, second: Cell, step: int = -1) -> Floats:
        """The errors of two cells, as two rows, on the seeds that both have."""
        cells = self._cells[first], self._cells[second]
        seeds = [seed for seed in cells[0] if seed in cells[1]]
        return np.array([[cell[seed].error[step] for seed in seeds] for cell in cells])

    def repeats(self, cells: Iterable[Cell]) -> str:
        """How many repeats these cells have, in words."""
        counts = [len(self._cells[cell]) for cell in cells]
        low, high = min(counts), max(counts)
        return f"{low} to {high} repeats" if low < high else f"{low} repeat{'s' * (low != 1)}"


def geometric_mean(values: Sequence[float]) -> float:
    return float(np.exp(np.mean(np.log(values))))


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
