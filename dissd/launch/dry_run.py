"""A study as one site would meet it, without connecting or spending any budget."""

from collections.abc import Iterator
from typing import Any

from dissd.client.governance.enforcement import Enforcement
from dissd.client.governance.ledger import Ledger
from dissd.client.site import Site
from dissd.client.site_file import SiteFile, check_roster
from dissd.data.design.design import Design
from dissd.data.survey.check import check_table
from dissd.launch.agreement import foresee_design
from dissd.protocol.disclosure import PERMISSIONS
from dissd.protocol.options import Options
from dissd.protocol.queries.describe import Describe
from dissd.protocol.query import Query
from dissd.server.study_file import StudyFile
from dissd.strategy.analyses.planned_requests import planned_requests
from dissd.strategy.methods.method import Planned
from dissd.strategy.prepare.describe import choose_selection
from dissd.support.errors import InputError, RefusalError
from dissd.support.wording import counted, listed
from dissd.transport.identity.roster import Roster


def describe_study(file: SiteFile, study: StudyFile) -> Iterator[str]:
    """Lines for the site's owner. They end in an error if anything would stop the study."""
    roster, options = file.credentials().roster, study.options
    site = Site(file.name, file.table())
    enforcement = Enforcement(site, file.policy, len(roster.sites) if options.secure_sums else 0)
    yield f"Study '{study.name}': {options.loss} loss, {options.method} method, nothing is sent."
    yield f"Roster {roster.fingerprint}: {listed('site', sorted(roster.sites), 30)}."
    yield from (f"Note: {note}" for note in site.table.notes)
    if study.codebook:
        found = check_table(site.table, study.codebook)
        yield from (f"Against the codebook: {line}" for line in found.problems + found.remarks)

    asked: list[Planned] = []

    def admit(query: Query[Any]) -> None:
        enforcement.admit(query)
        asked.append(Planned(query))

    try:
        design, _ = foresee_design([site], options, study.codebook, admit)
        enforcement.admit(Describe(design=design.text, outcome_kind=options.family.outcome_kind))
        planned = [*asked, *planned_requests(options, has_pool=study.has_pool)]
        yield from _rows(site, design)
        yield from _messages(enforcement, planned)
        limit = enforcement.working_limit(design.text)
        yield (
            f"Its policy allows {counted(limit, 'Hessian column')} and "
            f"{counted(file.policy.most_exchanges, 'exchange')} in a run."
        )
        if file.state.is_dir():
            yield from _budget(file, roster)
        yield from _permissions(enforcement, planned, options.master)
        yield from _verdict(options, design, limit)
    except RefusalError as error:
        raise InputError(f"this site would refuse the study: {error}") from None


def _rows(site: Site, design: Design) -> Iterator[str]:
    rows, outcome = site.rows(design.text), design.outcome
    yield f"The model explains '{outcome}' by {listed('column', design.columns, 12)}."
    yield (
        f"Of this site's {counted(rows.total, 'row')}, {len(rows.y):,} would be used, "
        f"{len(rows.unlabelled):,} have no outcome and {round(rows.dropped.sum()):,} have gaps."
    )


def _messages(enforcement: Enforcement, planned: list[Planned]) -> Iterator[str]:
    allowed = enforcement.policy.allow
    how = (
        f"masked among {enforcement.masked_among} sites"
        if enforcement.masked_among
        else "in the clear"
    )
    yield ""
    yield "The study may ask for:"
    for action, query in {request.query.action: request.query for request in planned}.items():
        kind = query.disclosure
        fate = f"sums, {how}" if kind.has_sums else "not a sum, in the clear"
        if lacking := [name for name in enforcement.permissions(query) if name not in allowed]:
            fate = f'refused, without "{lacking[0]}"'
        elif kind.has_sums and kind.extras in allowed:
            fate += f"; also {PERMISSIONS[kind.extras]}, in the clear"
        yield f"  {action}: {kind.contents} [{fate}]"
    yield ""


def _budget(file: SiteFile, roster: Roster) -> Iterator[str]:
    ledger, budget = Ledger(file.state), file.policy.budget
    check_roster(ledger, roster)
    if ledger.spent >= budget:
        raise RefusalError("its budget is spent (policy.budget); renew it with `dissd reset`")
    yield f"Its budget has {counted(budget - ledger.spent, 'exchange')} left."


def _permissions(
    enforcement: Enforcement, planned: list[Planned], master: str | None
) -> Iterator[str]:
    for request in (request for request in planned if request.refusal == "stops"):
        for permission in request.needs(masked=enforcement.masked_among > 0):
            if not request.at_master or master == enforcement.site.name:
                enforcement.require(permission)
            elif master is None and permission not in enforcement.policy.allow:
                yield f'Without "{permission}", this site cannot be the master site.'


def _verdict(options: Options, design: Design, limit: int) -> Iterator[str]:
    slopes = len(design.terms)
    # The study has at least as many rows as this site, and usually far more.
    if slopes + design.intercept > limit and choose_selection(options, slopes, 10**9) == "all":
        raise RefusalError(
            f"the model keeps {counted(slopes + design.intercept, 'term')}, and its policy allows "
            f'{limit} (policy.working_share); the study may use select = "sparse"'
        )
    yield "Nothing here would stop the study. Each reply's weights are checked as it runs."
