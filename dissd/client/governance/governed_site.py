"""A site as a member of a roster: it checks who asks, applies its policy, masks, signs and logs."""

import secrets
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from flwr.app import RecordDict

from dissd.client.answers.handlers import answer
from dissd.client.governance.enforcement import Enforcement
from dissd.client.governance.ledger import Ledger, Run
from dissd.client.governance.policy import Policy
from dissd.client.governance.spread import check_spread
from dissd.client.open_site import as_failure, log
from dissd.client.site import Site
from dissd.protocol.messages import LARGEST_MESSAGE, MalformedError, Reply, Request
from dissd.protocol.queries import query_of
from dissd.protocol.queries.model import FitQuery
from dissd.protocol.query import Query
from dissd.support.errors import (
    DissdError,
    FederationError,
    InputError,
    RefusalError,
    refuse_unknown,
)
from dissd.support.types import Json
from dissd.transport import codec
from dissd.transport.identity import signing
from dissd.transport.identity.keys import is_signed_by
from dissd.transport.identity.roster import Credentials
from dissd.transport.secure_sums import masks

_LARGEST_REQUEST = LARGEST_MESSAGE // 2
_LONGEST_NAME = 200
_COURTESIES = {signing.HELLO: ("challenge",), signing.GOODBYE: ("status", "reason", "final")}
"""The requests that touch no row, with their keys."""


@dataclass
class GovernedSite:
    site: Site
    credentials: Credentials
    ledger: Ledger
    policy: Policy | None = None
    """None in `dissd fit`, whose user holds every file."""
    observe: Callable[[Json], None] = field(default=lambda _: None)
    """Told of each entry of the audit log."""

    def respond(self, action: str, content: RecordDict) -> RecordDict:
        """The reply to a request. It is in the audit log before this returns."""
        event: Json = {
            "roster": self.credentials.roster.fingerprint,
            "action": action[:_LONGEST_NAME],
        }
        with self.ledger.transaction():
            try:
                digest = self._authenticate(action, content)
            except DissdError as error:
                reply = codec.encode_failure("", error, error.message)
                event |= {"outcome": "unverified", "reason": error.message}
            else:
                reply = self._signed_reply(action, content, digest, event)
            self.ledger.record(event)
        self.observe(event)
        return reply

    def _authenticate(self, action: str, content: RecordDict) -> bytes:
        roster = self.credentials.roster
        try:
            codec.check_version(content)
            if self.policy and codec.size(content) > _LARGEST_REQUEST:
                raise MalformedError(f"it is larger than {_LARGEST_REQUEST:,} bytes")
            digest = signing.digest(content, action)
        except MalformedError as error:
            raise FederationError(f"the request cannot be used: {error}") from None
        statement = signing.request_statement(action, roster.digest, digest)
        if not signing.is_signed(content, roster.coordinator, statement):
            raise FederationError("the request is not signed by the coordinator on its roster")
        return digest

    def _signed_reply(
        self, action: str, content: RecordDict, digest: bytes, event: Json
    ) -> RecordDict:
        event["request"] = digest.hex()
        try:
            event["run"] = codec.field(content, "run", str)[:_LONGEST_NAME]
            reply = self._reply(codec.decode_request(action, content), content, digest, event)
        except Exception as error:  # Flower would forward an exception's text.
            failure = as_failure(error, action)
            if isinstance(failure, MalformedError):
                failure = FederationError(f"the request cannot be used: {failure.message}")
            text = failure.message if self.policy else str(failure)
            reply = codec.encode_failure(self.site.name, failure, text)
            event |= {"outcome": "refused", "reason": failure.message}
            if self.policy:
                log.warning("refused %s: %s", action, failure)
        roster = self.credentials.roster.digest
        codec.header_of(reply)["roster"] = roster
        sent = signing.digest(reply)
        shapes = {name: list(array.shape) for name, array in codec.arrays_of(reply).items()}
        event.setdefault("outcome", "sent")
        event |= {"shapes": shapes, "bytes": codec.size(reply), "hash": sent.hex()}
        statement = signing.reply_statement(roster, digest, sent)
        return signing.sign(reply, self.credentials.key, statement)

    def _reply(
        self, request: Request, content: RecordDict, digest: bytes, event: Json
    ) -> RecordDict:
        run_id = event["run"]
        if request.action in _COURTESIES:
            refuse_unknown([*request.settings, *request.arrays], _COURTESIES[request.action], "key")
        if request.action == signing.HELLO:
            return self._greet(run_id)
        if request.action == signing.GOODBYE:
            return self._part(run_id, request.settings, event)
        number = codec.field(content, "round", int)
        event |= {"study": codec.field(content, "study", str)[:_LONGEST_NAME], "round": number}
        run = self._current(run_id)
        if run.answered[-1:] == [digest.hex()]:
            # Sums computed again might differ in their last bit, under the same mask.
            event["outcome"] = "repeated"
            return self.ledger.last_reply()
        if number < run.round or digest.hex() in run.answered:
            raise FederationError("the request is a replay of an earlier round")
        query_of(request)  # A request that cannot be read tells nothing, and so costs nothing.
        self._check_budgets(run)
        run.round = number
        reply = self._answer(request, run, content, digest)
        event["not_sums"] = sorted({*reply.own, *reply.info})
        encoded = codec.encode_reply(self.site.name, reply)
        if self.policy and codec.size(encoded) > LARGEST_MESSAGE - 2**20:
            raise InputError("its reply would be too large to send; use fewer terms")
        run.answered.append(digest.hex())
        self.ledger.save(run)
        self.ledger.keep_reply(encoded)
        return encoded

    def _greet(self, run_id: str) -> RecordDict:
        run = self.ledger.run
        if (run is None or run.id != run_id) and not self.ledger.has_ended(run_id):
            self.ledger.end_run()
            self.ledger.save(Run(run_id, secrets.token_hex(32), self._table_digest))
        key = masks.public_half(bytes.fromhex(self._current(run_id).secret))
        roster = self.credentials.roster.digest
        proof = self.credentials.key.sign(
            signing.key_statement(roster, run_id, self.site.name, key)
        )
        return codec.encode_reply(self.site.name, Reply(), masking_key=key + proof)

    def _part(self, run_id: str, words: Json, event: Json) -> RecordDict:
        event |= {"outcome": "ended", "status": int(words["status"])}
        event["reason"] = str(words["reason"])[:2000]
        run = self.ledger.run
        if words.get("final") and run and run.id == run_id:
            self.ledger.end_run()
        return codec.encode_reply(self.site.name, Reply())

    def _current(self, run_id: str) -> Run:
        run = self.ledger.run
        if run is None or run.id != run_id:
            raise RefusalError("this run has ended there; run the study again from the start")
        if run.table != self._table_digest:
            raise RefusalError("its table changed during the run; run the study again")
        return run

    def _check_budgets(self, run: Run) -> None:
        if self.policy is None:
            return
        if run.exchanges >= self.policy.most_exchanges:
            raise RefusalError(
                f"its policy allows {self.policy.most_exchanges} exchanges in a run "
                "(policy.most_exchanges); simplify the model, or ask the site's owner"
            )
        if (spent := self.ledger.spent) >= self.policy.budget:
            raise RefusalError(
                f"its budget of {self.policy.budget} exchanges is spent (policy.budget); its owner "
                "may renew it with `dissd reset`"
            )
        # A refusal tells something too, so it counts.
        run.exchanges += 1
        self.ledger.save(run)
        self.ledger.spend(spent + 1)

    def _answer(self, request: Request, run: Run, content: RecordDict, digest: bytes) -> Reply:
        if not all(np.isfinite(array).all() for array in request.arrays.values()):
            raise MalformedError("it holds values that are not finite")
        query = query_of(request)
        is_secure = "keys" in codec.header_of(content)
        among = len(self.credentials.roster.sites) if is_secure else 0
        enforcement = self.policy and Enforcement(self.site, self.policy, among)
        if enforcement:
            run.working = enforcement.admit(query, run.working)
        reply = answer(self.site, request)
        # Nobody can check a masked reply for sense, so the site checks its own.
        for name, value in {**reply.sums, **reply.wide, **reply.own}.items():
            if not np.isfinite(value).all():
                raise InputError(f"its '{name}' is not finite; look for extreme values")
        if enforcement:
            self._check_spread(query, reply, run, enforcement)
            reply = enforcement.release(query, reply)
        if is_secure and (reply.sums or reply.wide):
            keys = codec.field(content, "keys", bytes)
            pairs = self.site.remember("secrets", (run.id, keys), lambda: self._secrets(run, keys))
            return masks.mask(self.site.name, reply, pairs, digest)
        return reply

    def _check_spread(
        self, query: Query[Any], reply: Reply, run: Run, enforcement: Enforcement
    ) -> None:
        if isinstance(query, FitQuery) and (reply.sums or reply.own) and not reply.row_weights:
            raise FederationError(f"its answer to {query.action} does not state its rows' weights")
        least = enforcement.limits(query).least_spread
        may_jump = "non_smooth" in enforcement.permissions(query)
        for kind, weights in reply.row_weights.items():
            check_spread(weights, [] if may_jump else self.ledger.weights(kind), least)
        for kind, weights in reply.row_weights.items():
            self.ledger.keep_weights(kind, len(run.answered), weights)

    def _secrets(self, run: Run, keys: bytes) -> dict[str, bytes]:
        """A secret with each other site, whose masking key must bear its signature."""
        roster, step = self.credentials.roster, signing.SIGNED_KEY_BYTES
        if len(roster.sites) < masks.LEAST_SITES or len(keys) != step * len(roster.sites):
            raise MalformedError("it lacks a masking key for each of three sites or more")
        peers = {}
        for at, (name, public) in enumerate(sorted(roster.sites.items())):
            signed = keys[at * step : (at + 1) * step]
            key, proof = signed[: signing.MASKING_KEY_BYTES], signed[signing.MASKING_KEY_BYTES :]
            statement = signing.key_statement(roster.digest, run.id, name, key)
            if not is_signed_by(public, proof, statement):
                raise MalformedError(f"its masking key for site '{name}' is not that site's")
            peers[name] = key
        del peers[self.site.name]
        return masks.shared_secrets(bytes.fromhex(run.secret), peers)

    @cached_property
    def _table_digest(self) -> str:
        return self.site.table.digest()
