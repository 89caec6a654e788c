"""The requests that fit the model without each site in turn. Both single a site out."""

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dissd.protocol import payload
from dissd.protocol.disclosure import Disclosure
from dissd.protocol.messages import Answer, MalformedError, Request, Shape
from dissd.protocol.queries.model import FitQuery, ScaledQuery
from dissd.protocol.queries.step import Step
from dissd.protocol.query import Totals
from dissd.support.types import AnyArray, Floats, Ints, Json


@dataclass(frozen=True)
class Share(Totals):
    """One site's part in the study's description. It is not added up under a mask."""

    rows: Floats
    moments: Floats
    """Σv and Σv² of each standardised term, and then of the outcome."""
    observed: Floats
    """The rows that have each of the `incomplete` columns."""


@dataclass(frozen=True, kw_only=True)
class OwnShare(ScaledQuery[Answer]):
    action = "query.own_share"
    disclosure = Disclosure(
        title="Each site's share of the rows",
        contents="with `validate`: its rows, the sum and the sum of squares of each term and of "
        "the outcome, and with --impute the rows that have each incomplete column",
        has_sums=False,
        needs="estimates",
        extras="estimates",
    )

    incomplete: list[str]

    def own_shapes(self) -> dict[str, Shape]:
        moments, observed = (2, self.term_count + 1), (len(self.incomplete),)
        return {"rows": (1,), "moments": moments, "observed": observed}

    def read(self, answer: Answer) -> Answer:
        return answer


@dataclass(frozen=True, kw_only=True)
class HeldOut(FitQuery[Answer]):
    """One `Step` for each of several fits. Its own `terms` are those of the study's model."""

    action = "train.held_out"
    disclosure = Disclosure(
        title="Fits without each site",
        contents="with `validate`: all that `train.step` holds, for each fit without one site, or "
        "that it diverged. Beside the totals of all sites, those without one show that site's "
        "own sums",
        needs="estimates",
        hessian_terms=("reached",),
    )

    left_out: list[str]
    layouts: list[str]
    """For each step, as JSON text: its settings, its lists of terms, and its arrays' shapes."""
    numbers: Floats
    """Those arrays, end to end."""

    @staticmethod
    def packed(steps: Mapping[str, Step]) -> Json:
        """The fields that hold these steps, by the site that each leaves out."""
        layouts, numbers = [], []
        for step in steps.values():
            _, settings, arrays = payload.encode(step)
            del arrays["scaling"]
            lists = {key: own.tolist() for key, own in arrays.items() if own.dtype.kind == "i"}
            shapes = {key: own.shape for key, own in arrays.items() if key not in lists}
            layouts.append(json.dumps([settings, lists, shapes], separators=(",", ":")))
            numbers += [arrays[key].ravel() for key in shapes]
        return {"left_out": list(steps), "layouts": layouts, "numbers": np.concatenate(numbers)}

    @cached_property
    def steps(self) -> list[Step]:
        try:
            steps = list(self._unpacked())
        except (ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError):
            raise MalformedError("its steps cannot be read") from None
        # The policy judges the whole request, so no step may be about anything else.
        if len(steps) != len(self.left_out) or not all(map(self._covers, steps)):
            raise MalformedError("its steps are not those of its model")
        return steps

    @cached_property
    def reached(self) -> Ints:
        return np.unique(np.concatenate([self.terms, *(step.reached for step in self.steps)]))

    def sums(self) -> Mapping[str, Shape]:
        """Secure sums give vectors more bits than matrices, so the two travel apart.

        `failures` counts, for each step, the sites at which it has no usable sums.
        """
        shapes = [shape for step in self.steps for shape in step.sums().values()]
        vectors = sum(math.prod(shape) for shape in shapes if len(shape) < 2)
        matrices = sum(map(math.prod, shapes)) - vectors
        return {"vectors": (vectors,), "matrices": (1, matrices), "failures": (len(self.steps),)}

    def joined(self, sums: Sequence[Mapping[str, Floats] | None]) -> dict[str, Floats]:
        """The steps' sums as they travel. None stands for zeros."""
        parts: tuple[list[Floats], ...] = [np.zeros(0)], [np.zeros(0)]
        for step, own in zip(self.steps, sums, strict=True):
            for name, shape in step.sums().items():
                parts[len(shape) > 1].append(
                    np.ravel(np.zeros(shape) if own is None else own[name])
                )
        return {"vectors": np.concatenate(parts[0]), "matrices": np.concatenate(parts[1])[None]}

    def parted(self, totals: Mapping[str, Floats]) -> Iterator[dict[str, Floats]]:
        """Each step's totals."""
        takers = _Taker(totals["vectors"]), _Taker(totals["matrices"][0])
        for step in self.steps:
            yield {name: takers[len(shape) > 1].take(shape) for name, shape in step.sums().items()}

    def read(self, answer: Answer) -> Answer:
        return answer

    def _unpacked(self) -> Iterator[Step]:
        numbers = _Taker(self.numbers)
        for layout in self.layouts:
            settings, lists, shapes = json.loads(layout, parse_constant=int)
            arrays: dict[str, AnyArray] = {k: np.array(own, np.int64) for k, own in lists.items()}
            arrays |= {key: numbers.take(shape) for key, shape in shapes.items()}
            arrays["scaling"] = self.scaling
            yield Step.from_request(Request(Step.action, settings, arrays, self.design))

    def _covers(self, step: Step) -> bool:
        is_same = step.scaling_key == self.scaling_key and step.loss.name == self.loss.name
        return is_same and (step.imputation is None or self.imputation is not None)


class _Taker:
    """Reads arrays that lie end to end."""

    def __init__(self, numbers: Floats) -> None:
        self._numbers, self._used = numbers, 0

    def take(self, shape: Any) -> Floats:
        start, self._used = self._used, self._used + math.prod(shape)
        return self._numbers[start : self._used].reshape(shape)
