"""One sitting of a study file: its analyses in turn, each as a run with its own checkpoint."""

import io
import json
import logging
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager, redirect_stdout, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from dissd.data.tables.table import reading_notices
from dissd.protocol.options import Options
from dissd.protocol.same_rows import on_complete_rows
from dissd.results.folder import check_folder
from dissd.results.gate.gate import published
from dissd.server.costs import COSTS, needs_of, note_costs
from dissd.server.frozen_tables import FrozenTables
from dissd.server.study_file import Analysis, StudyFile, under_roster
from dissd.strategy import strategy
from dissd.strategy.analyses.kinds import KINDS
from dissd.strategy.driver.checkpoint import Checkpoint
from dissd.strategy.driver.signed_study import SignedStudy
from dissd.strategy.study import Progress, Study
from dissd.support.console import out, plain, show_round
from dissd.support.database import sole_user
from dissd.support.errors import DissdError, FederationError, NewTableError
from dissd.support.types import Json
from dissd.support.wording import quoted

PROGRESS = "progress.json"
"""What a running coordinator leaves in its state folder for `dissd status`."""

Runner = Callable[[Study, Progress | None, strategy.Analysis], Json]

_log = logging.getLogger("dissd.progress")


class Session:
    def __init__(self, file: StudyFile, runtime: str) -> None:
        self.file, self.credentials, self._pool = file, file.credentials(), file.pool()
        roster, self._closing = self.credentials.roster, ExitStack()
        file.check_roster(roster)
        self._settings = {"runtime": runtime, "study": file.name, "roster": roster.fingerprint}

    @contextmanager
    def open(self, *, fresh: bool = False) -> Iterator["Session"]:
        state = self.file.state
        with sole_user(state, f"a coordinator is already running from {state}"), self._closing:
            (state / PROGRESS).unlink(missing_ok=True)
            self._closing.callback((state / PROGRESS).unlink, missing_ok=True)
            for path in [*state.glob("checkpoint*.sqlite*"), state / COSTS] if fresh else ():
                path.unlink(missing_ok=True)
            yield self

    def checkpoint(self, name: str = "") -> Checkpoint:
        path = self.file.state / f"checkpoint{name and '-'}{name.lower()}.sqlite"
        return self._closing.enter_context(
            closing(Checkpoint(path, self.credentials.roster.digest))
        )

    def study(self, options: Options, part: str = "", **details: Any) -> SignedStudy:
        name = f"{self.file.name}: {part}" if part else self.file.name
        notices = reading_notices(self._pool)
        if complete := list(self.file.complete):
            notices += (f"every count and sum leaves out the rows that lack {quoted(complete)}",)
        return SignedStudy(
            options=under_roster(options, self.credentials.roster),
            sites=tuple(sorted(self.credentials.roster.sites)),
            pool=self._pool,
            codebook=self.file.codebook,
            notices=notices,
            settings=self._settings | ({"analysis": part} if part else {}),
            name=name,
            credentials=self.credentials,
            governed=True,
            watch=partial(self._note_progress, name),
            **details,
        )

    def check_folders(self, folder: Path | None) -> None:
        self.file.require_analyses()
        for analysis in self.file.analyses:
            check_folder(folder and folder / analysis.name)

    def run(self, runner: Runner, folder: Path | None, as_json: bool, kind: str = "") -> None:
        """Run and deliver every analysis, or those of one kind. Only a fault stops the later ones.

        The checkpoints last until the end, so that a resumed study asks nothing twice. The
        records are delivered together, since one could give away what another hides.
        """
        several = self.file.analyses if len(self.file.analyses) > 1 else ()
        tables = FrozenTables(self.file.state, [folder / a.name for a in several if folder])
        sitting = partial(self._sit, runner, tables if several else None, folder, as_json, kind)
        try:
            sitting()
        except NewTableError:
            _log.info("a site's table has changed since the study began, so it starts afresh")
            for name in ("_rows", *(analysis.name for analysis in several)):
                self.checkpoint(name).clear()
            tables.has_sums = False
            sitting()

    def _sit(
        self,
        runner: Runner,
        tables: FrozenTables | None,
        folder: Path | None,
        as_json: bool,
        kind: str,
    ) -> None:
        analyses, finished = [a for a in self.file.analyses if kind in ("", a.kind)], []
        runner = _in_sequence(runner, tables, self.file.complete, needs_of(self.file, analyses))
        if tables and not self.file.analyses[0].options.private:
            finished.append(self.checkpoint("_rows"))
            details = {"checkpoint": finished[-1], "more": True, "is_essential": True}
            study = self.study(self.file.common, "comparing rows", **details)
            runner(study, show_round, self.file.compare_rows)
        records: dict[str, Json] = {}
        checkpoints, failures = dict[str, Checkpoint](), list[DissdError]()
        for analysis in analyses:
            checkpoint = checkpoints[analysis.name] = self.checkpoint(analysis.name)
            details = {"kind": analysis.kind, "inputs": analysis.inputs}
            details |= {"more": analysis is not analyses[-1], "is_one_of_several": bool(tables)}
            study = self.study(analysis.options, analysis.name, checkpoint=checkpoint, **details)
            with _noting_failure(analysis, failures):
                if analysis.name:
                    _log.info(f"analysis '{analysis.name}'")
                records[analysis.name] = runner(study, show_round, KINDS[analysis.kind].procedure)
            if failures and isinstance(failures[-1], FederationError):
                break
        is_cut_short = bool(failures) and isinstance(failures[-1], FederationError)
        note_costs(self.file, records)
        if tables:
            is_partial = is_cut_short or len(analyses) < len(self.file.analyses)
            records = published(records, more_may_follow=is_partial)
        fault = failures[-1] if is_cut_short else None
        for analysis in (analysis for analysis in analyses if analysis.name in records):
            with _noting_failure(analysis, failures):
                _deliver(analysis, records[analysis.name], folder, as_json)
                finished.append(checkpoints[analysis.name])
        if fault:
            raise fault
        if as_json and analyses[0].name:
            print(json.dumps({"format": 1, "analyses": records}, allow_nan=False))
        for checkpoint in finished:
            checkpoint.clear()
        if tables:
            tables.finish()
        if failures:
            raise type(failures[0])(". Also, ".join(map(str, failures)))

    def _note_progress(self, name: str, progress: Json) -> None:
        draft = self.file.state / f".{PROGRESS}"
        with suppress(OSError):  # It is only for show.
            draft.write_text(json.dumps({"study": name, **progress}))
            draft.replace(self.file.state / PROGRESS)


@contextmanager
def _noting_failure(analysis: Analysis, failures: list[DissdError]) -> Iterator[None]:
    try:
        yield
    except DissdError as error:
        if not analysis.name or isinstance(error, NewTableError):
            raise
        failures.append(type(error)(f"analysis '{analysis.name}': {error}"))


def _in_sequence(
    runner: Runner, tables: FrozenTables | None, complete: Json, needs: dict[str, int]
) -> Runner:
    """A new run ends any unfinished one at the sites, so those after it start afresh too.

    The sites are told what the study `needs` until all have accepted a run, or one resumes.
    """
    has_begun_anew = False

    def begin(editions: Mapping[str, str]) -> None:
        needs.clear()
        if tables:
            tables.check(editions)

    def run(study: Study, progress: Progress | None, analysis: strategy.Analysis) -> Json:
        nonlocal has_begun_anew
        assert isinstance(study, SignedStudy)
        assert study.checkpoint is not None
        if has_begun_anew:
            study.checkpoint.clear()
        checkpoint = study.checkpoint
        saved = checkpoint.run if checkpoint.keys else None
        if tables:
            tables.has_sums |= saved is not None
        if saved:
            needs.clear()
        study = replace(study, check_tables=begin, needs=needs)
        try:
            return runner(study, progress, lambda own: on_complete_rows(complete, analysis(own)))
        finally:
            has_begun_anew = checkpoint.run != saved

    return run


def _deliver(analysis: Analysis, record: Json, folder: Path | None, as_json: bool) -> None:
    with ExitStack() as stack:
        if analysis.name and as_json:  # They are printed together, as one object.
            stack.enter_context(redirect_stdout(io.StringIO()))
        elif analysis.name:
            out.print(f"\nAnalysis '{plain(analysis.name)}'", style="bold")
        KINDS[analysis.kind].deliver(record, folder and folder / analysis.name, as_json)
