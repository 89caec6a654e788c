"""A site that answers only with noise, on a schedule, and refuses nothing on account of a row."""

import hashlib
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from flwr.app import RecordDict

from dissd.client.answers.private import release
from dissd.client.failures import log
from dissd.client.governance import approval
from dissd.client.governance.enforcement import Enforcement
from dissd.client.governance.governed_site import GovernedSite, question_of
from dissd.client.governance.ledger import Draw, Run
from dissd.client.governance.policy import Policy
from dissd.client.site import Site
from dissd.data.design.design import Design
from dissd.protocol.messages import MalformedError, Reply, Request
from dissd.protocol.queries import query_of
from dissd.protocol.queries.private import MOST_EXCHANGES, Private
from dissd.support.errors import FederationError, RefusalError
from dissd.support.types import Json
from dissd.transport import codec
from dissd.transport.secure_sums import masks

ANY_TABLE = "any table"
"""Stands for the table's digest in runs and approvals, since a lapse would tell of a new row."""
_SPARE_EXCHANGES = 9
"""A request that a kill cut short counts again."""


def exact_refusal(what: str) -> RefusalError:
    return RefusalError(
        f"it has a privacy budget (policy.privacy), and {what} would be exact; it answers only a "
        "fit with --private"
    )


@contextmanager
def on_schedule(
    policy: Policy | None, overran: Callable[[float], None] = lambda _: None
) -> Iterator[None]:
    """Take the policy's `reply_seconds`, or a multiple if the work needs more."""
    began = time.monotonic()
    try:
        yield
    finally:
        if policy and policy.privacy:
            taken, period = time.monotonic() - began, policy.privacy.reply_seconds
            if taken > period:
                overran(period)
                log.warning(
                    f"the site's work took {taken:.2g} seconds, so its delay tells something of "
                    "its rows; raise policy.privacy.reply_seconds"
                )
            time.sleep(period - (time.monotonic() - began) % period)


@dataclass
class PrivateSite(GovernedSite):
    """Without a policy, as in `dissd fit`, it has no budget and no schedule."""

    snapshot: tuple[str, Site] | None = field(default=None, repr=False)
    """A run and the rows that it began with, which a new export does not replace."""

    def __post_init__(self) -> None:
        self._real_digest = self.site.table.digest()

    def respond(self, action: str, content: RecordDict) -> RecordDict:
        with on_schedule(
            self.policy if action == Private.action else None, self.ledger.note_overrun
        ):
            return super().respond(action, content)

    def carry_on_from(self, earlier: GovernedSite) -> None:
        if isinstance(earlier, PrivateSite):
            self.snapshot = earlier.snapshot

    @property
    def _table_digest(self) -> str:
        return ANY_TABLE

    def _edition(self) -> str:
        return ANY_TABLE

    def _answer(
        self, request: Request, run: Run, content: RecordDict, digest: bytes, event: Json
    ) -> Reply:
        if request.action != Private.action:
            raise exact_refusal(f"its answer to {request.action}")
        query, roster = query_of(request), self.credentials.roster
        assert isinstance(query, Private)
        is_secure = "keys" in codec.header_of(content)
        pairs = self._pairs(run, content) if is_secure else {}
        question, last = question_of(request.action, content), self.ledger.last_draw()
        if last and last[0].question == question:
            # New noise on the same sums could be averaged away, so only the masks are new.
            draw, reply = last
        else:
            draw = self._next_draw(query, run, question, last and last[0])
            self._admit(query, draw, len(roster.sites) * is_secure)
            reply = self._paid_for(query, run, draw, (is_secure and roster.honest_sites) or 1)
        self.ledger.update_tally()
        numbers = b"".join(value.tobytes() for value in reply.sums.values())
        event |= {"table": draw.table, "costs": query.costs}
        event["draw"] = hashlib.sha256(numbers).hexdigest()
        return masks.mask(self.site.name, reply, pairs, digest) if pairs and reply.sums else reply

    def _next_draw(self, query: Private, run: Run, question: str, last: Draw | None) -> Draw:
        # Were a site to draw twice in one round, the others' stored noise would stand alone.
        if last and run.round <= last.round:
            raise FederationError("it has already drawn noise for this round")
        if not query.cost <= query.reserve <= (last.reserve if last else query.reserve):
            raise MalformedError("it costs more than its study set aside")
        design = approval.digest_of(query.design)
        if last and (design != last.design or run.exchanges > MOST_EXCHANGES + _SPARE_EXCHANGES):
            raise MalformedError("a private run has one design, and a few exchanges")
        if not last:
            self._check_start()
        if self.snapshot is None or self.snapshot[0] != run.id:
            self.snapshot = (run.id, self.site)
        table = last.table if last and self.snapshot[1] is not self.site else self._real_digest
        price = last.price if last else query.reserve
        return Draw(run.round, question, price, query.reserve - query.cost, table, design)

    def _admit(self, query: Private, draw: Draw, masked_among: int) -> None:
        if policy := self.policy:
            assert policy.privacy is not None
            Enforcement(self.site, policy, masked_among).admit_design(
                Design.from_text(query.design)
            )
            if policy.approval:
                scopes = [approval.private_scope(query.design, draw.price)]
                approvals, masked = self.ledger.approvals, masked_among > 0
                approval.check_scopes(scopes, ANY_TABLE, query, approvals, masked=masked)
            policy.privacy.check(query.reserve, self.ledger.privacy_spent)
        release.check(self.site, query)

    def _check_start(self) -> None:
        """What stops a new run, but not one that has spent privacy already."""
        if (policy := self.policy) is None or policy.privacy is None:
            return
        if policy.privacy.reply_seconds <= self.ledger.overrun:
            raise RefusalError(
                "an earlier reply was late, and each late one may tell of its rows; its owner must "
                "raise policy.privacy.reply_seconds"
            )
        if min(policy.most_exchanges, policy.budget - self.ledger.spent + 1) < MOST_EXCHANGES:
            raise RefusalError(
                f"a private fit needs up to {MOST_EXCHANGES} exchanges, and it allows fewer "
                "(policy.most_exchanges, policy.budget); its owner may run `dissd reset`"
            )

    def _paid_for(self, query: Private, run: Run, draw: Draw, honest_sites: int) -> Reply:
        assert self.snapshot is not None
        self.ledger.spend_privacy(self.ledger.privacy_spent + query.cost)
        try:
            reply = release.release(self.snapshot[1], query, honest_sites)
        except Exception as error:  # Even an exception's name might depend on a row.
            raise FederationError("it could not answer", private=repr(error)) from None
        self.ledger.save(run)
        self.ledger.commit_draw(draw, reply)
        return reply
