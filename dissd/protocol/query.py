"""The declaration of a request: its payload, the totals that answer it, and what it discloses."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np

from dissd.data.design.table_one import Cohort
from dissd.protocol import payload
from dissd.protocol.disclosure import Disclosure
from dissd.protocol.messages import Answer, Procedure, Reply, Request, Shape
from dissd.support.types import Floats

T = TypeVar("T")


@dataclass(frozen=True, kw_only=True)
class Query(ABC, Generic[T]):
    """A frozen dataclass, whose fields are the payload. `protocol.payload` says how they travel."""

    action: ClassVar[str]
    """The Flower message type, such as `query.describe`."""
    disclosure: ClassVar[Disclosure]

    def sums(self) -> Mapping[str, Shape]:
        """The shape of each sum that a reply must hold."""
        return {}

    def wide_sums(self) -> Mapping[str, Shape]:
        """The shape of each sum that needs twice float64's precision."""
        return {}

    @abstractmethod
    def read(self, answer: Answer) -> T:
        """The answer, with its totals named."""

    def models(self) -> list[str]:
        """The designs that the request names, as JSON text."""
        return []

    @property
    def all_cohorts(self) -> list[Cohort]:
        """The cohorts of Table 1s that the request names."""
        return []

    @property
    def singles_out(self) -> bool:
        """Whether the total shows a site's own part, whatever the masks."""
        return self.disclosure.needs is not None

    def other_subject(self) -> object | None:
        """What an owner approves, if the request is about neither a model nor a cohort."""
        return None

    def needs(self, *, masked: bool) -> dict[str, str]:
        """The permissions without which a site refuses this payload, each with its purpose."""
        declared = self.disclosure
        needed = (
            {declared.needs: declared.title[0].lower() + declared.title[1:]}
            if declared.needs
            else {}
        )
        for need in declared.sometimes_needs:
            if need.applies(self) and not (need.unless_masked and masked):
                needed[need.permission] = need.purpose
        return needed

    def request(self, label: str = "", **routing: Any) -> Request:
        """`label` is for the progress display, and `routing` is more fields of `Request`."""
        design, settings, arrays = payload.encode(self)
        sums, wide = self.sums(), self.wide_sums()
        return Request(self.action, settings, arrays, design, label, sums, wide, **routing)

    def ask(self, label: str, **routing: Any) -> Procedure[T]:
        """One exchange: `totals = yield from query.ask("what it is for")`."""
        return self.read((yield self.request(label, **routing)))

    @classmethod
    def from_request(cls, request: Request) -> Self:
        return cls(**payload.decode(cls, request))

    @classmethod
    def outline(cls, **settings: Any) -> Self:
        """A query with only the settings that are known before a run, for a dry run."""
        query = object.__new__(cls)
        vars(query).update(settings)
        return query


class Totals:
    """Named sums, as a dataclass. A site fills one in, and the coordinator reads one of totals."""

    packed: ClassVar[Mapping[str, tuple[str, ...]]] = {}
    """Fields that travel side by side in one array's last axis, since each array has a cost."""
    keys: ClassVar[Mapping[str, str]] = {}
    """The key on the wire, where it is not the field's name. Stored checkpoints hold the keys."""

    def to_sums(self) -> dict[str, Floats]:
        sums = {name: value for name, value in vars(self).items() if value is not None}
        for name, parts in self.packed.items():
            if parts[0] in sums:
                sums[name] = np.array([sums.pop(part) for part in parts], np.float64).T
        return {self.keys.get(name, name): value for name, value in sums.items()}

    def to_reply(self, *wide: str, **others: Any) -> Reply:
        """`wide` names the double-double sums, and `others` are more fields of `Reply`."""
        sums = self.to_sums()
        return Reply(sums, {name: sums.pop(name) for name in wide}, **others)

    @classmethod
    def from_sums(cls, totals: Mapping[str, Floats]) -> Self:
        names = {key: name for name, key in cls.keys.items()}
        values: dict[str, Any] = {names.get(key, key): value for key, value in totals.items()}
        for name, parts in cls.packed.items():
            if (array := values.pop(name, None)) is not None:
                values.update(
                    zip(parts, array.T if array.ndim > 1 else array.tolist(), strict=True)
                )
        return cls(**values)
