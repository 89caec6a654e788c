"""A site as a member of a roster: it checks who asks, applies its policy, masks, signs and logs."""

import dataclasses
import hmac
import secrets
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from flwr.app import RecordDict

from dissd import __version__
from dissd.client.failures import as_failure, log
from dissd.client.governance import approval, budget
from dissd.client.governance.catalogue import answer
from dissd.client.governance.enforcement import Enforcement
from dissd.client.governance.history import History, without_spread
from dissd.client.governance.ledger import Ledger, Run
from dissd.client.governance.policy import Policy
from dissd.client.governance.privacy_budget import LOST_BUDGET
from dissd.client.governance.spread import can_be_summed, check_spread, spread_sums
from dissd.client.site import Site
from dissd.protocol import same_rows, spread
from dissd.protocol.limits import LEAST_SITES
from dissd.protocol.messages import LARGEST_MESSAGE, MalformedError, Reply, Request
from dissd.protocol.queries import query_of
from dissd.protocol.query import Query
from dissd.support.errors import (
    DissdError,
    FederationError,
    InputError,
    RefusalError,
    StorageError,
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
_COURTESIES = {
    signing.HELLO: ("roster", "challenge", "study", "needs"),
    signing.GOODBYE: ("roster", "status", "reason", "final", "more", "study", "result"),
}
"""The requests that touch no row, with their keys."""


@dataclass
class GovernedSite:
    site: Site
    credentials: Credentials
    ledger: Ledger
    policy: Policy | None = None
    """None in `dissd fit`, whose user holds every file."""
    keep_result: Callable[[str, str, Json], Path | None] | None = None
    """Given the study, the run and the result that it receives. Returns where that now is."""
    observe: Callable[[Json], None] = field(default=lambda _: None)
    """Told of each entry of the audit log."""
    _history: History = field(default_factory=History, init=False, repr=False)

    def respond(self, action: str, content: RecordDict) -> RecordDict:
        """The reply to a request. It is in the audit log before this returns."""
        event: Json = {
            "roster": self.credentials.roster.fingerprint,
            "action": action[:_LONGEST_NAME],
        }
        with self.ledger.transaction():
            self.ledger.check_log()
            name = ""
            try:
                digest = self._authenticate(action, content)
                name = self.site.name  # Its coordinator may know which site has another release.
                self._check_version(content)
            except DissdError as error:
                reply = codec.encode_failure(name, error, error.message)
                event |= {"outcome": "unverified", "reason": error.message}
            else:
                reply = self._signed_reply(action, content, digest, event)
            self.ledger.record(event)
        self.observe(event)
        return reply

    def carry_on_from(self, earlier: "GovernedSite") -> None:
        """Take over what must outlast a new reading of the site's files."""

    def _authenticate(self, action: str, content: RecordDict) -> bytes:
        roster = self.credentials.roster
        try:
            if self.policy and codec.size(content) > _LARGEST_REQUEST:
                raise MalformedError(f"it is larger than {_LARGEST_REQUEST:,} bytes")
            digest = signing.digest(content, action)
        except MalformedError as error:
            raise FederationError(f"the request cannot be used: {error}") from None
        statement = signing.request_statement(action, roster.digest, digest)
        if not signing.is_signed(content, roster.coordinator, statement):
            self._check_version(content)
            raise FederationError(signing.UNSIGNED)
        return digest

    @staticmethod
    def _check_version(content: RecordDict) -> None:
        try:
            codec.check_version(content)
        except MalformedError as error:
            raise FederationError(f"the request cannot be used: {error}") from None

    def _signed_reply(
        self, action: str, content: RecordDict, digest: bytes, event: Json
    ) -> RecordDict:
        event["request"] = digest.hex()
        try:
            event["run"] = codec.field(content, "run", str)[:_LONGEST_NAME]
            request = codec.decode_request(action, content)
            if action in _COURTESIES:
                reply = self._courtesy(request, event)
            else:
                reply = self._reply(request, content, digest, event)
        except Exception as error:  # Flower would forward an exception's text.
            failure = as_failure(error, action)
            if isinstance(failure, MalformedError):
                failure = FederationError(f"the request cannot be used: {failure.message}")
            if isinstance(failure, StorageError):
                raise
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

    def _courtesy(self, request: Request, event: Json) -> RecordDict:
        words, run_id = request.settings, event["run"]
        refuse_unknown([*words, *request.arrays], _COURTESIES[request.action], "key")
        # Under another roster, a site may only be told why it is turned away.
        is_turned_away = request.action == signing.GOODBYE and not run_id
        if words.get("roster") != self.credentials.roster.digest.hex() and not is_turned_away:
            raise FederationError(signing.OTHER_ROSTER)
        if request.action == signing.GOODBYE:
            return self._part(run_id, words, event)
        if self.policy and budget.renew_if_due(self.policy, self.ledger):
            event["renewed"] = self.policy.renew_budget
        if not run_id:
            return self._readiness(words.get("study"))
        return self._greet(run_id, words.get("needs", {}))

    def _greet(self, run_id: str, needs: Json) -> RecordDict:
        run = self.ledger.run
        if (run is None or run.id != run_id) and not self.ledger.has_ended(run_id):
            self._check_affordable(needs)
            self.ledger.end_run()
            self.ledger.save(Run(run_id, self._table_digest))
        self._current(run_id)
        if (secret := self.ledger.masking_key) is None:
            self.ledger.keep_masking_key(secret := secrets.token_bytes(32))
        key, roster = masks.public_half(secret), self.credentials.roster.digest
        proof = self.credentials.key.sign(
            signing.key_statement(roster, run_id, self.site.name, key)
        )
        edition = self._edition()
        return codec.encode_reply(self.site.name, Reply(), masking_key=key + proof, edition=edition)

    def _check_affordable(self, needs: Json) -> None:
        """No site is asked anything until all have been greeted, so this refusal costs nobody."""
        if policy := self.policy:
            if policy.privacy:
                policy.privacy.check(needs.get("privacy", 0), self.ledger.privacy_spent)
            left = budget.left(policy, self.ledger)
            budget.check_affordable(policy, left, needs.get("exchanges", 0))

    def _edition(self) -> str:
        """A token that shows whether the table is that of an earlier run, and nothing else."""
        secret = self.ledger.imputation_secret()
        return hmac.digest(secret, self._table_digest.encode(), "sha256").hex()

    def _readiness(self, study: object) -> RecordDict:
        """For `dissd status`. It opens no run, and nothing in it comes from a row."""
        policy = self.policy or Policy()
        approved = [a["study"] for a in self.ledger.approvals if a["table"] == self._table_digest]
        info = {
            "release": __version__,
            "budget_left": budget.left(policy, self.ledger),
            "awaits_approval": policy.approval and study not in approved,
        }
        if policy.privacy:
            info["epsilon_left"] = policy.privacy.as_epsilon(
                policy.privacy.total - self.ledger.privacy_spent
            )
        return codec.encode_reply(self.site.name, Reply(info=info))

    def _part(self, run_id: str, words: Json, event: Json) -> RecordDict:
        event |= {"outcome": "ended", "status": int(words["status"])}
        event |= {"reason": str(words["reason"])[:2000], "more": bool(words.get("more"))}
        if (run := self.ledger.run) and run.id == run_id:
            (self.ledger.end_run if words.get("final") else self.ledger.suspend_run)()
            if words.get("final"):
                self._history.clear()
            if self.keep_result and isinstance(record := words.get("result"), dict):
                folder = self.keep_result(str(words.get("study", "")), run_id, record)
                event |= {
                    "result": folder and folder.name,
                    "result_hash": approval.digest_of(record),
                }
        return codec.encode_reply(self.site.name, Reply())

    def _reply(
        self, request: Request, content: RecordDict, digest: bytes, event: Json
    ) -> RecordDict:
        number = codec.field(content, "round", int)
        event |= {"study": codec.field(content, "study", str)[:_LONGEST_NAME], "round": number}
        run = self._current(event["run"])
        event["table"] = run.table
        is_last = run.answered[-1:] == [digest.hex()]
        if is_last and (stored := self.ledger.last_reply()) is not None:
            # Sums computed again might differ in their last bit, under the same mask.
            event["outcome"] = "repeated"
            return stored
        if number < run.round or (digest.hex() in run.answered and not is_last):
            raise FederationError("the request is a replay of an earlier round")
        # A request that cannot be read tells nothing, and so costs nothing.
        request, rules = same_rows.parted(request)
        query = query_of(without_spread(request))
        question = question_of(request.action, content)
        if question == run.question:  # Asked again, since some site has a new masking key.
            event["outcome"] = "repeated"
        else:
            self._check_budgets(run)
        run.round = number
        self._choose_rows(rules, run, event)
        self._note_subject(query, run, event)
        reply = self._answer(request, run, content, digest, event)
        event["not_sums"] = sorted({*reply.own, *reply.info})
        encoded = codec.encode_reply(self.site.name, reply)
        if self.policy and codec.size(encoded) > LARGEST_MESSAGE - 2**20:
            raise InputError("its reply would be too large to send; use fewer terms")
        run.answered.append(digest.hex())
        run.question = question
        self.ledger.save(run)
        self.ledger.keep_reply(encoded)
        return encoded

    def _choose_rows(self, rules: Json, run: Run, event: Json) -> None:
        """Within a run they stay the same, or two replies could differ by one patient."""
        rows = approval.digest_of(rules) if rules else ""
        if run.rows not in (None, rows) or (rows and run.answered and run.rows is None):
            raise MalformedError("it leaves out other rows than the run's earlier requests")
        if rules and self.policy and self.policy.privacy:
            raise RefusalError("it has a privacy budget, which does not go with 'complete'")
        run.rows, whole = rows, self._whole
        self.site = whole
        if rules:
            event["complete"] = list(rules)
            self.site = whole.remember(
                "complete", rows, lambda: Site(whole.name, same_rows.narrowed(whole.table, rules))
            )

    def _note_subject(self, query: Query[Any], run: Run, event: Json) -> None:
        if not self.policy:
            return
        if loss := approval.loss_of(query):
            event["loss"] = loss
        key = (query.action, *query.models()) if query.models() else query
        subject = self.site.remember("subject", key, lambda: approval.subject_of(query))
        if (model := approval.digest_of(subject)) != run.model:
            run.model = model
            event |= subject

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
                "(policy.most_exchanges); simplify the model, or have its owner raise that key"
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

    def _answer(
        self, request: Request, run: Run, content: RecordDict, digest: bytes, event: Json
    ) -> Reply:
        if self.policy and self.ledger.privacy_spent:
            raise RefusalError(LOST_BUDGET)
        if not all(np.isfinite(array).all() for array in request.arrays.values()):
            raise MalformedError("it holds values that are not finite")
        plain = without_spread(request)
        query, is_secure = query_of(plain), "keys" in codec.header_of(content)
        among = len(self.credentials.roster.sites) if is_secure else 0
        enforcement = self.policy and Enforcement(self.site, self.policy, among)
        if enforcement:
            self.site.secret = self.ledger.imputation_secret()
            run.working = enforcement.admit(query, run.working)
            if enforcement.policy.approval:
                given = [one for one in self.ledger.approvals if one.get("rows", "") == run.rows]
                approval.check_approved(self.site, run.table, query, given, masked=is_secure)
        reply = answer(self.site, plain)
        # Nobody can check a masked reply for sense, so the site checks its own.
        for name, value in {**reply.sums, **reply.wide, **reply.own}.items():
            if not np.isfinite(value).all():
                raise InputError(f"its '{name}' is not finite; look for extreme values")
        if enforcement:
            reply = enforcement.release(query, self._with_spread(request, reply, run, enforcement))
        if is_secure and (reply.sums or reply.wide):
            return masks.mask(self.site.name, reply, self._pairs(run, content), digest)
        return reply

    def _pairs(self, run: Run, content: RecordDict) -> dict[str, bytes]:
        keys, own = codec.field(content, "keys", bytes), self.ledger.masking_key
        return self.site.remember("secrets", (own, keys), lambda: self._secrets(run, keys))

    def _with_spread(
        self, request: Request, reply: Reply, run: Run, enforcement: Enforcement
    ) -> Reply:
        """Check the reply's weights here, or add the sums by which the coordinator does."""
        query, weights = query_of(without_spread(request)), reply.row_weights
        is_summed = spread.KEY in request.settings
        if is_summed and not enforcement.masked_among:
            raise MalformedError(f"'{spread.KEY}' goes with secure sums")
        if not weights and not is_summed:
            return reply
        self._history.restore(self.site, self.ledger, run.id)
        may_jump = "non_smooth" in enforcement.permissions(query)
        is_study_wide = enforcement.is_study_wide("least_spread", query)
        is_left_to_total = is_summed and is_study_wide and can_be_summed(weights)
        least, remedy = (
            enforcement.limits(query).least_spread,
            enforcement.remedy("least_spread", query),
        )
        try:
            for kind, own in weights.items() if reply.own or not is_left_to_total else ():
                earlier = [*self.ledger.inherited.get(kind, ()), *self._history.weights(kind)]
                check_spread(own, [] if may_jump else earlier, least, remedy)
        except RefusalError:
            if not is_left_to_total:
                raise
            reply = dataclasses.replace(reply, own={})  # No total hides what is not a sum.
        if is_summed:
            sums = spread_sums(weights, [] if may_jump else self._history.summed(run.round))
            reply = dataclasses.replace(reply, sums={**reply.sums, spread.KEY: sums})
        self._history.add(self.ledger, run.round, request, weights)
        return reply

    def _secrets(self, run: Run, keys: bytes) -> dict[str, bytes]:
        """A secret with each other site, whose masking key must bear its signature."""
        roster, step = self.credentials.roster, signing.SIGNED_KEY_BYTES
        if len(roster.sites) < LEAST_SITES or len(keys) != step * len(roster.sites):
            raise MalformedError("it lacks a masking key for each of three sites or more")
        peers = {}
        for at, (name, public) in enumerate(sorted(roster.sites.items())):
            signed = keys[at * step : (at + 1) * step]
            key, proof = signed[: signing.MASKING_KEY_BYTES], signed[signing.MASKING_KEY_BYTES :]
            statement = signing.key_statement(roster.digest, run.id, name, key)
            if not is_signed_by(public, proof, statement):
                raise MalformedError(f"its masking key for site '{name}' is not that site's")
            peers[name] = key
        secret = self.ledger.masking_key
        if secret is None or peers.pop(self.site.name) != masks.public_half(secret):
            raise FederationError("it no longer has that masking key; run this again to resume")
        return masks.shared_secrets(secret, peers)

    @cached_property
    def _table_digest(self) -> str:
        return self._whole.table.digest()

    @cached_property
    def _whole(self) -> Site:
        """With all of its rows, where `site` has those of the run in hand."""
        return self.site


def question_of(action: str, content: RecordDict) -> str:
    """The digest of a request, whatever its masking keys and the protocol's version."""
    header = {key: b"" if key == "keys" else v for key, v in codec.header_of(content).items()}
    header["version"] = 2  # As stored ledgers have it, so that an upgrade draws no new noise.
    return signing.digest(codec.assemble(header, codec.arrays_of(content)), action).hex()
