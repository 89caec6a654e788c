"""The dry run's lines about a private study: its cost, and what only the site's owner may know."""

import secrets
import time
from collections.abc import Generator
from pathlib import Path

import numpy as np

from dissd.client.answers.private import noise, release
from dissd.client.answers.private.parts import bounded_sums
from dissd.client.governance import audit
from dissd.client.governance.enforcement import Enforcement
from dissd.client.governance.policy import Policy
from dissd.client.governance.privacy_budget import NO_BUDGET
from dissd.client.governance.private_site import exact_refusal
from dissd.data.design.design import Design
from dissd.data.design.separate_rows import SeparateRows
from dissd.data.tables.codebook import Codebook
from dissd.families import Widths
from dissd.protocol.messages import Reply
from dissd.protocol.options import Options
from dissd.protocol.queries.private import MOST_MATRIX_WIDTH, Private
from dissd.strategy.methods.private.exchanges import study_cost
from dissd.strategy.methods.private.method import private_selection
from dissd.strategy.methods.private.public import public_design
from dissd.strategy.methods.private.sparse import ROOM
from dissd.support.errors import RefusalError
from dissd.support.wording import counted, quoted
from dissd.transport.secure_sums import masks


def check_answerable(policy: Policy, options: Options) -> None:
    """Refuse unless the analysis and the site are both private."""
    if policy.privacy is None:
        raise RefusalError(NO_BUDGET)
    if options.private is None:
        raise exact_refusal("this analysis")
    noise.require_sampler()


def private_lines(
    rules: Enforcement, options: Options, codebook: Codebook | None
) -> Generator[str, None, Design]:
    """For an analysis that is answerable. Returns its design."""
    budget, table = rules.policy.privacy, rules.site.table
    assert budget is not None
    design, _ = public_design(options, codebook)
    rules.admit_design(design)
    release.check_header(table, design)
    yield f"The model explains '{design.outcome}' by {quoted(design.groups, 30)}."
    began, rows = time.monotonic(), SeparateRows(design, table)
    batches = list(rows.batches())
    sums = bounded_sums(_heaviest_request(design, options), batches)
    # Drawing the noise and masking take longer than the sums, unless the rows are many.
    scale = noise.share_of_noise(study_cost(options), 1)
    noisy = {name: noise.with_noise(own, scale).astype(np.float64) for name, own in sums.items()}
    peers = {str(k): secrets.token_bytes(32) for k in range(1, rules.masked_among)}
    if peers:
        masks.mask("0", Reply(noisy), peers, b"")
    seconds, used = time.monotonic() - began, sum(len(y) for _, y in batches)
    yield f"Of this site's {counted(len(table), 'row')}, {used:,} would be used. Nobody is told."
    yield from (f"Note: {remark}." for remark in release.remarks(rows))
    if budget.patient is None:
        yield "Each row counts as one patient. If not so, set policy.privacy.patient."
    yield f"It costs {budget.worth(study_cost(options))}."
    yield (
        f"Each reply leaves after {budget.reply_seconds:g} s. The heaviest needs about "
        f"{seconds:.2f} s here"
        + (
            ", so raise policy.privacy.reply_seconds."
            if 2 * seconds > budget.reply_seconds
            else "."
        )
    )
    return design


def has_answered_exactly(log: Path) -> bool:
    """As far as the present audit log shows."""
    entries = (entry for entry, _ in audit.verified(log, audit.Head()))
    return any(e.get("outcome") == "sent" and "round" in e and "costs" not in e for e in entries)


def _heaviest_request(design: Design, options: Options) -> Private:
    count = len(design.terms) + 1
    keeps_all = private_selection(options, count - 1) == "all"
    width = min(count, MOST_MATRIX_WIDTH if keeps_all else ROOM + 1)
    return Private(
        design=design.text,
        loss=options.family.loss(Widths()),
        costs=dict.fromkeys(("gradient", "hessian", "meat"), 0),
        reserve=0,
        scaling=np.ones((2, count - 1)),
        beta=np.zeros(count),
        matrix_values=np.ones(width * width),
        matrix_columns=np.tile(np.arange(width), width),
        matrix_starts=np.arange(width + 1) * width,
        radius=1.0,
        cap=1.0,
        edges=np.zeros(0),
    )
