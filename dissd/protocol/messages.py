"""Requests, replies and totals, free of any transport."""

from collections.abc import Callable, Generator, Mapping
from dataclasses import dataclass, field
from typing import TypeAlias, TypeVar

from dissd.support.errors import FederationError
from dissd.support.types import AnyArray, Floats, Json

ROLL_CALL = "query.roll"
"""Under `flwr run`, asks a simulated node which site it holds."""

LARGEST_MESSAGE = 2**28
"""In bytes, between a hospital and its coordinator."""

Shape = tuple[int, ...]
T = TypeVar("T")


class MalformedError(FederationError):
    """A message does not follow the protocol."""


@dataclass(frozen=True)
class Snapshot:
    """The model so far, for whoever watches a run."""

    coefficients: Floats
    """In the user's units and the result's order."""
    metrics: Json
    """The latest entry of the result's history."""


@dataclass(frozen=True)
class Request:
    """A `Query` as it travels. It holds all that a site needs besides its own table."""

    action: str
    """The Flower message type, such as `query.describe`."""
    settings: Json = field(default_factory=dict)
    arrays: Mapping[str, AnyArray] = field(default_factory=dict)
    design: str = ""
    """The agreed design as JSON text, kept apart so that a site parses it once."""

    # The fields below stay with the coordinator.
    label: str = ""
    """What this exchange is for, in words for the progress display."""
    sums: Mapping[str, Shape] = field(default_factory=dict)
    """The shape of each summable field that a reply must hold."""
    wide: Mapping[str, Shape] = field(default_factory=dict)
    """The shape of each sum that needs twice float64's precision, without its leading axis."""
    sites: tuple[str, ...] | None = None
    """Who is asked. None is everybody, and only then may the reply hold sums."""
    optional: bool = False
    """Whether the run goes on when a site's policy refuses. The answer then has no totals."""
    snapshot: Snapshot | None = None

    def __post_init__(self) -> None:
        if self.sites is not None and (self.sums or self.wide):
            raise ValueError("a total needs every site")

    def once(self, name: str, compute: Callable[[], T]) -> T:
        """Something derived from this request alone, which the sites in one process can share."""
        if name not in vars(self):
            vars(self)[name] = compute()
        value: T = vars(self)[name]
        return value


@dataclass(frozen=True)
class Reply:
    """One site's answer. The site itself marks what may be added up and what may not."""

    sums: Mapping[str, Floats] = field(default_factory=dict)
    """Sums over the site's rows. The coordinator uses only their totals."""
    wide: Mapping[str, Floats] = field(default_factory=dict)
    """Sums held as a high and a low part along the first axis (see `numerics.double_double`)."""
    own: Mapping[str, AnyArray] = field(default_factory=dict)
    """Arrays that are not sums, and so are seen as this site's."""
    info: Json = field(default_factory=dict)
    """Names and counts that are seen as this site's."""
    masked: Mapping[str, AnyArray] = field(default_factory=dict)
    """Under secure sums, these leave in place of `sums` and `wide`."""
    row_weights: Mapping[str, Floats] = field(default_factory=dict)
    """Each row's weight in the sums of covariates: its `slope`, its `curvature`, or both.

    They never leave. A site's policy checks that they are spread over enough rows, and lets no
    answer to a `FitQuery` leave without them.
    """


@dataclass(frozen=True)
class Answer:
    """What one exchange yields, with sites in order of name."""

    totals: Mapping[str, Floats]
    own: Mapping[str, Mapping[str, AnyArray]]
    info: Mapping[str, Json]
    refused: Mapping[str, str] = field(default_factory=dict)


Procedure: TypeAlias = Generator[Request, Answer, T]
"""A part of the fit: it yields requests, is sent their answers, and returns its result."""
