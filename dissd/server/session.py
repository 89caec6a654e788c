"""One sitting of a study file: its analyses in turn, each as a run with its own checkpoint."""

import io
import json
import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, redirect_stdout, suppress
from functools import partial
from pathlib import Path
from typing import Any

from dissd.data.tables.table import reading_notices
from dissd.protocol.options import Options
from dissd.results.folder import check_folder
from dissd.server.study_file import Analysis, StudyFile, under_roster
from dissd.strategy import strategy
from dissd.strategy.analyses.kinds import KINDS
from dissd.strategy.driver.checkpoint import Checkpoint
from dissd.strategy.driver.signed_study import SignedStudy
from dissd.strategy.study import Progress, Study
from dissd.support.console import out, plain, show_round
from dissd.support.database import sole_user
from dissd.support.errors import DissdError, FederationError
from dissd.support.types import Json
from dissd.transport.secure_sums.masks import require_enough_sites

PROGRESS = "progress.json"
"""What a running coordinator leaves in its state folder for `dissd status`."""

Runner = Callable[[Study, Progress | None, strategy.Analysis], Json]

_log = logging.getLogger("dissd.progress")


class Session:
    def __init__(self, file: StudyFile, runtime: str) -> None:
        self.file, self.credentials, self._pool = file, file.credentials(), file.pool()
        roster, self._closing = self.credentials.roster, ExitStack()
        if file.common.secure_sums:
            with file.settings.about("secure_sums"):
                require_enough_sites(len(roster.sites))
        for analysis in file.analyses:
            with file.settings.about(f"{file.heading(analysis)}.master"):
                analysis.options.check_master(roster.sites)
            with file.settings.about(f"{file.heading(analysis)}.honest_sites"):
                under_roster(analysis.options, roster)
        self._settings = {"runtime": runtime, "study": file.name, "roster": roster.fingerprint}

    @contextmanager
    def open(self, *, fresh: bool = False) -> Iterator["Session"]:
        state = self.file.state
        with sole_user(state, f"a coordinator is already running from {state}"), self._closing:
            (state / PROGRESS).unlink(missing_ok=True)
            self._closing.callback((state / PROGRESS).unlink, missing_ok=True)
            for path in state.glob("checkpoint*.sqlite*") if fresh else ():
                path.unlink()
            yield self

    def checkpoint(self, name: str = "") -> Checkpoint:
        path = self.file.state / f"checkpoint{name and '-'}{name.lower()}.sqlite"
        return self._closing.enter_context(
            closing(Checkpoint(path, self.credentials.roster.digest))
        )

    def study(self, options: Options, part: str = "", **details: Any) -> SignedStudy:
        name = f"{self.file.name}: {part}" if part else self.file.name
        return SignedStudy(
            options=under_roster(options, self.credentials.roster),
            sites=tuple(sorted(self.credentials.roster.sites)),
            pool=self._pool,
            codebook=self.file.codebook,
            notices=reading_notices(self._pool),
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

        The checkpoints last until the end, so that a resumed study asks nothing twice.
        """
        analyses, finished = [a for a in self.file.analyses if kind in ("", a.kind)], []
        runner = _in_sequence(runner)
        if len(self.file.analyses) > 1 and not self.file.analyses[0].options.private:
            finished.append(self.checkpoint("_rows"))
            details = {"checkpoint": finished[-1], "more": True, "is_essential": True}
            study = self.study(self.file.common, "comparing rows", **details)
            runner(study, show_round, self.file.compare_rows)
        records: dict[str, Json] = {}
        failures: list[DissdError] = []
        for analysis in analyses:
            checkpoint, more = self.checkpoint(analysis.name), analysis is not analyses[-1]
            details = {"kind": analysis.kind, "inputs": analysis.inputs, "more": more}
            study = self.study(analysis.options, analysis.name, checkpoint=checkpoint, **details)
            try:
                if analysis.name:
                    _log.info(f"analysis '{analysis.name}'")
                records[analysis.name] = runner(study, show_round, KINDS[analysis.kind].procedure)
                _deliver(analysis, records[analysis.name], folder, as_json)
                finished.append(checkpoint)
            except DissdError as error:
                if not analysis.name:
                    raise
                failures.append(type(error)(f"analysis '{analysis.name}': {error}"))
                if isinstance(error, FederationError):
                    raise failures[-1] from None
        if as_json and analyses[0].name:
            print(json.dumps({"format": 1, "analyses": records}, allow_nan=False))
        for checkpoint in finished:
            checkpoint.clear()
        if failures:
            raise type(failures[0])(". Also, ".join(map(str, failures)))

    def _note_progress(self, name: str, progress: Json) -> None:
        draft = self.file.state / f".{PROGRESS}"
        with suppress(OSError):  # It is only for show.
            draft.write_text(json.dumps({"study": name, **progress}))
            draft.replace(self.file.state / PROGRESS)


def _in_sequence(runner: Runner) -> Runner:
    """A new run ends any unfinished one at the sites, so those after it start afresh too."""
    has_begun_anew = False

    def run(study: Study, progress: Progress | None, analysis: strategy.Analysis) -> Json:
        nonlocal has_begun_anew
        assert isinstance(study, SignedStudy)
        assert study.checkpoint is not None
        if has_begun_anew:
            study.checkpoint.clear()
        saved = study.checkpoint.run if study.checkpoint.keys else None
        try:
            return runner(study, progress, analysis)
        finally:
            has_begun_anew = study.checkpoint.run != saved

    return run


def _deliver(analysis: Analysis, record: Json, folder: Path | None, as_json: bool) -> None:
    with ExitStack() as stack:
        if analysis.name and as_json:  # They are printed together, as one object.
            stack.enter_context(redirect_stdout(io.StringIO()))
        elif analysis.name:
            out.print(f"\nAnalysis '{plain(analysis.name)}'", style="bold")
        KINDS[analysis.kind].deliver(record, folder and folder / analysis.name, as_json)
