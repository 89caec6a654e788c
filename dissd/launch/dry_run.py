"""A study as one site would meet it, without connecting or spending any budget."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any

from dissd.client.governance import approval, budget
from dissd.client.governance.catalogue import answer
from dissd.client.governance.enforcement import Enforcement
from dissd.client.governance.ledger import AUDIT_LOG, Ledger
from dissd.client.governance.privacy_budget import LOST_BUDGET
from dissd.client.governance.private_site import ANY_TABLE
from dissd.client.governance.rules import permissions, study_limits, working_set
from dissd.client.site import Site
from dissd.client.site_file import SiteFile, check_roster
from dissd.data.design.design import Design
from dissd.data.survey.check import check_table
from dissd.data.tables.table import Table
from dissd.launch.agreement import foresee, foresee_design
from dissd.launch.messages_shown import MessagesShown
from dissd.launch.private_dry_run import check_answerable, has_answered_exactly, private_lines
from dissd.protocol import same_rows
from dissd.protocol.messages import Procedure, Reply, Request
from dissd.protocol.options import Options
from dissd.protocol.queries import query_of
from dissd.protocol.queries.codes import CodeCounts, CodeNames
from dissd.protocol.queries.columns import Columns, Levels
from dissd.protocol.queries.consortium import Overlap
from dissd.protocol.queries.model import DesignQuery
from dissd.protocol.queries.scaling import Describe
from dissd.protocol.queries.table_one import CohortOverlap
from dissd.protocol.query import Query
from dissd.server.costs import fewest_exchanges
from dissd.server.study_file import Analysis, StudyFile, under_roster
from dissd.strategy.analyses.compare_rows import unlearned_design
from dissd.strategy.analyses.planned_requests import planned_requests
from dissd.strategy.analyses.preview import Preview
from dissd.strategy.methods.method import Planned
from dissd.strategy.methods.private.exchanges import study_cost
from dissd.strategy.prepare.scaling import choose_selection
from dissd.strategy.study import Study
from dissd.support.errors import InputError, NearRowsError, RefusalError
from dissd.support.types import Json
from dissd.support.wording import counted, listed, quoted


class DryRun:
    def __init__(self, file: SiteFile, study: StudyFile, table: Table | None = None) -> None:
        self._file, self._study, self._roster = file, study, file.credentials().roster
        self._table = file.table() if table is None else table
        self._site = Site(file.name, same_rows.narrowed(self._table, study.complete))
        self._masked = study.common.secure_sums
        self._rules = Enforcement(self._site, file.policy, len(self._roster.sites) * self._masked)
        self._grants: list[Json] = []
        self._models: list[Json] = []
        self._shown = MessagesShown(self._rules)

    def lines(self) -> Iterator[str]:
        """About a screen for the site's owner. They end in an error if the study would stop."""
        study, table, roster = self._study, self._table, self._roster
        yield f"Study '{study.name}': nothing is sent."
        yield f"Roster {roster.fingerprint}: {listed('site', sorted(roster.sites), 30)}."
        yield f"Table {table.digest()}."
        yield from (f"Note: {note}" for note in table.notes)
        if self._is_private:
            yield from self._private_study()
            return
        if study.codebook:
            found = check_table(table, study.codebook)
            yield from (f"Against the codebook: {line}" for line in found.problems + found.remarks)
        if study.complete:
            lost = counted(len(table) - len(self._site.table), "row")
            yield f"Every analysis leaves out {lost} without {quoted(list(study.complete))}."
        check = study.check_query()
        self._grant(approval.scopes_of(self._site, check)[0], [check])
        self._grant("", [Columns.outline(), Levels.outline()])
        for analysis in study.analyses:
            with _refusing(analysis.name):
                preview = study.preview(analysis)
                parts = self._task(analysis, preview) if preview else self._analysis(analysis)
                yield from ("", " ".join(parts))
        # A Table 1 compares its rows with those of each other analysis.
        if any(CohortOverlap.action in part["actions"] for part in self._grants):
            for scope in sorted({part["scope"] for part in self._grants}):
                self._grant(scope, [CohortOverlap.outline()])
        self._shown.add([check])
        yield from ("", *self._shown.summary())
        with _refusing():
            warning = self._near_rows() if len(study.analyses) > 1 else None
            yield " ".join(self._standing())
        yield warning or (
            "Nothing here would stop the study. Each reply's weights are checked as it runs."
        )

    def details(self) -> Iterator[str]:
        """After `lines`: all that each reply holds."""
        return self._shown.details()

    def _near_rows(self) -> str | None:
        """A warning, if this site's own rows in two analyses are too nearly the same."""

        def respond(site: Site, request: Request) -> Reply:
            reply = answer(site, request)
            is_marked = "limits" in request.sums
            return study_limits.marks(self._rules, query_of(request), reply) if is_marked else reply

        study = Study(options=self._study.common, sites=(), codebook=self._study.codebook)
        try:
            foresee([self._site], self._study.compare_rows(study), respond=respond)
        except NearRowsError as error:
            if not self._masked:
                raise
            return (
                f"Warning: here, {error}. The study will be refused unless other sites have such "
                "rows too, which the coordinator can find with `dissd check`."
            )
        return None

    def approval(self) -> Json:
        """What `lines` has shown, as the ledger keeps it."""
        about = {"study": self._study.digest, "name": self._study.name, "models": self._models}
        table = ANY_TABLE if self._is_private else self._table.digest()
        about |= {"rows": approval.digest_of(rules)} if (rules := self._study.complete) else {}
        return about | {"table": table, "grants": self._grants}

    @property
    def _is_private(self) -> bool:
        return bool(
            self._file.policy.privacy or any(a.options.private for a in self._study.analyses)
        )

    def _private_study(self) -> Iterator[str]:
        study, roster, cost = self._study, self._roster, 0
        for analysis in study.analyses:
            options = under_roster(analysis.options, roster)
            with _refusing(analysis.name):
                check_answerable(self._file.policy, options)
                yield from ("", _heading(analysis))
                design = yield from private_lines(self._rules, options, study.codebook)
            (planned,) = planned_requests(options, has_pool=study.has_pool)
            self._shown.add([planned.query])
            self._grant(approval.private_scope(design.text, study_cost(options)), [planned.query])
            self._models.append(approval.model_of(design) | {"loss": options.loss})
            cost += study_cost(options)
        honest = (self._masked and roster.honest_sites) or 1
        yield from ("", *self._shown.summary())
        yield (
            f"The guarantee holds if {honest} of the roster's {len(roster.sites)} sites add their "
            "noise and keep their masks secret."
            if honest > 1
            else "This site adds all of the noise itself."
        )
        with _refusing():
            yield from self._standing(cost)
        yield "Nothing here would stop the study."

    def _grant(self, scope: str, queries: list[Query[Any]]) -> None:
        self._grants.append(approval.grant(scope, queries, masked=self._masked))

    def _analysis(self, analysis: Analysis) -> Iterator[str]:
        site, options, codebook = self._site, analysis.options, self._study.codebook
        yield _heading(analysis)
        asked = [Planned(Overlap.outline())] if len(self._study.analyses) > 1 else []

        def admit(query: Query[Any]) -> None:
            self._rules.admit(query)
            asked.append(Planned(query))

        design = foresee([site], unlearned_design(options, codebook), admit)
        self._rules.admit(Overlap(design=design.text, others=[]))
        model = approval.model_of(design)
        codes, terms, columns = site.table.codes, model["terms"], model["columns"]
        if chooses_codes := any(isinstance(one.query, CodeNames) for one in asked):
            terms, columns = ([n for n in names if n not in codes] for names in (terms, columns))
        yield f"The model explains '{design.outcome}' by {quoted(terms, 30) or 'codes alone'}."
        if others := [name for name in columns if name not in (design.outcome, *terms)]:
            yield f"It also uses {listed('column', others, 30)}."
        yield from self._codes(design, chooses_codes)
        try:
            design, _ = foresee_design([site], options, codebook, admit)
        except InputError as error:
            if isinstance(error, RefusalError) or not design.plan.transforms:
                raise
            # The whole study's rows may well be enough, as for a spline's knots.
            yield f"Note: the transforms cannot be tried on this site's rows alone: {error}"
        else:
            yield from self._rows(design, options)
        planned = [*asked, *planned_requests(options, has_pool=self._study.has_pool)]
        self._shown.add([one.query for one in planned], design)
        yield from self._permissions(planned, options.master)
        about_rows = [one.query for one in planned if isinstance(one.query, DesignQuery)]
        self._grant(approval.scope_of(site, design.text), list(about_rows))
        if about_codes := [
            one.query for one in asked if isinstance(one.query, CodeCounts | CodeNames)
        ]:
            self._grant("", list(about_codes))
        self._models.append(model | {"loss": options.loss})

    def _task(self, analysis: Analysis, previewing: Procedure[Preview]) -> Iterator[str]:
        """An analysis that is not a fit."""
        site, asked = self._site, list[Query[Any]]()

        def admit(query: Query[Any]) -> None:
            self._rules.admit(query)
            asked.append(query)

        preview = foresee([site], previewing, admit)
        title = f"Analysis '{analysis.name}'" if analysis.name else "The analysis"
        yield from (f"{title}: {analysis.kind}.", *preview.summary)
        rows, has_others = preview.rows, len(self._study.analyses) > 1
        if isinstance(rows, Design):
            yield from self._codes(rows, any(isinstance(query, CodeNames) for query in asked))
        if has_others and isinstance(rows, Design):
            admit(Overlap(design=rows.text, others=[]))
        elif has_others:
            admit(CohortOverlap(cohort=rows.text, designs=[], cohorts=[]))
        for request in preview.planned:
            (admit if request.refusal == "stops" else asked.append)(request.query)
        self._shown.add(asked, rows if isinstance(rows, Design) else None)
        yield from self._permissions(list(preview.planned), None)
        for query in asked:
            for scope in approval.scopes_of(site, query):
                self._grant(scope, [query])

    def _codes(self, design: Design, are_chosen: bool) -> Iterator[str]:
        if are_chosen:
            codes = self._site.table.codes
            own = sum(name in codes for name in design.columns)
            yield (
                f"Of the codes {quoted(codes.patterns)}, it uses those that are common in the "
                f"whole study. This site alone would give {own:,}."
            )

    def _rows(self, design: Design, options: Options) -> Iterator[str]:
        query = Describe.of(design)
        self._rules.admit(query)
        rows, slopes = self._site.rows(design.text), len(design.terms)
        yield (
            f"Of this site's {counted(rows.total, 'row')}, {len(rows.y):,} would be used, "
            f"{len(rows.unlabelled):,} have no outcome and {round(rows.dropped.sum()):,} have gaps."
        )
        if design.plan.proxy_columns:
            yield "Those without an outcome would enter the sums too, through their predictions."
        if (limit := working_set.limit(self._rules, query)) < slopes + 1:
            yield f"Its policy allows {counted(int(limit), 'Hessian column')} in a run."
        # The study has at least as many rows as this site, and usually far more.
        if choose_selection(options, slopes, 10**9) == "all":
            shared = design.intercept and not options.site_intercepts
            working_set.check_size(self._rules, query, slopes + shared)

    def _permissions(self, planned: list[Planned], master: str | None) -> Iterator[str]:
        for request in (request for request in planned if request.refusal == "stops"):
            for permission in request.needs(masked=self._masked):
                if not request.at_master or master == self._site.name:
                    permissions.require(self._rules, permission)
                elif master is None and permission not in self._file.policy.allow:
                    yield f'Without "{permission}", this site cannot be the master site.'

    def _standing(self, cost: int = 0) -> Iterator[str]:
        policy = self._file.policy
        if self._masked and policy.study_wide and not policy.privacy:
            yield f"It trusts the coordinator to apply {quoted(policy.study_wide)} to the total."
        yield f"Its policy allows {counted(policy.most_exchanges, 'exchange')} in a run."
        if policy.approval:
            yield "Its owner must approve the study, with `dissd approve --study`."
        with closing(self._file.ledger() if self._file.has_run else Ledger()) as ledger:
            check_roster(ledger, self._roster)
            overrun = ledger.overrun
            left, spent, is_new = (
                budget.left(policy, ledger),
                ledger.privacy_spent,
                not ledger.roster,
            )
        if policy.privacy:
            yield policy.privacy.standing(spent)
            policy.privacy.check(cost, spent)
            rest = policy.privacy.total - spent - cost
            yield f"This study would leave {policy.privacy.worth(rest)}."
            if policy.privacy.reply_seconds <= overrun:
                raise RefusalError("a reply has been late; raise policy.privacy.reply_seconds")
            if has_answered_exactly(self._file.state / AUDIT_LOG):
                yield "Note: this site has answered exact requests, which no guarantee covers."
            if is_new:
                yield "Its owner must first approve the roster, with `dissd approve`."
        elif spent:
            raise RefusalError(LOST_BUDGET)
        budget.check_affordable(policy, left, fewest_exchanges(self._study.analyses) or 1)
        renewal = f", and is renewed each {policy.renew_budget}" if policy.renew_budget else ""
        yield f"Its budget has {counted(left, 'exchange')} left{renewal}."


def _heading(analysis: Analysis) -> str:
    title = f"Analysis '{analysis.name}'" if analysis.name else "The analysis"
    return f"{title}: {analysis.options.loss} loss, {analysis.options.method} method."


@contextmanager
def _refusing(analysis: str = "") -> Iterator[None]:
    try:
        yield
    except RefusalError as error:
        what = f"analysis '{analysis}'" if analysis else "the study"
        raise InputError(f"this site would refuse {what}: {error}") from None
