"""The results file: a line of JSON with its format, then one line for each finished run."""

import dataclasses
import itertools
import json
import math
from pathlib import Path

from dissd import __version__
from dissd.reproduce.runs import Outcome, Run, Setting
from dissd.support.errors import InputError
from dissd.support.files import write_atomically

FORMAT = 1
_KIND = "dissd reproduce"


class Store:
    """Runs are only ever appended, so that a stop at any moment loses none that had finished."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.outcomes: dict[Run, Outcome] = {}
        self.releases: set[str] = set()
        """The releases of dissd that made the runs."""
        self._whole_lines: int | None = None
        try:
            content = path.read_bytes()
        except (FileNotFoundError, NotADirectoryError):
            content = b""
        except OSError as error:
            raise InputError(f"cannot read '{path}': {error.strerror}") from None
        if content:
            self._load(content)
        else:
            write_atomically({path: json.dumps({"kind": _KIND, "format": FORMAT}) + "\n"})

    def add(self, run: Run, outcome: Outcome) -> None:
        line = dataclasses.asdict(run) | {
            "release": __version__,
            "outcome": dataclasses.asdict(outcome),
        }
        try:
            with self.path.open("ab") as file:
                if self._whole_lines is not None:
                    file.truncate(self._whole_lines)
                    self._whole_lines = None
                file.write(json.dumps(line, allow_nan=False).encode() + b"\n")
        except OSError as error:
            raise InputError(f"cannot write '{self.path}': {error.strerror}") from None
        self.outcomes[run] = outcome
        self.releases.add(__version__)

    def _load(self, content: bytes) -> None:
        *lines, unfinished = content.split(b"\n")
        self._check_header(lines[0] if lines else b"")
        if unfinished:  # The process died while writing. That run is simply done again.
            self._whole_lines = len(content) - len(unfinished)
        for number, line in enumerate(lines[1:], 2):
            if not line.strip():
                continue
            try:
                entry = json.loads(line)
                run = Run(Setting(**entry["setting"]), entry["method"], entry["seed"])
                self.outcomes[run] = _checked(Outcome(**entry["outcome"]), run.setting)
                self.releases.add(str(entry["release"]))
            except (KeyError, TypeError, ValueError, AttributeError):
                raise InputError(
                    f"line {number} of '{self.path}' is damaged; delete that line to run it again"
                ) from None

    def _check_header(self, line: bytes) -> None:
        try:
            header = json.loads(line)
            found = header["format"] if header["kind"] == _KIND else None
        except (KeyError, TypeError, ValueError):
            found = None
        if found is None:
            raise InputError(f"'{self.path}' is not from dissd reproduce; choose another --out")
        if found != FORMAT:
            raise InputError(
                f"'{self.path}' has format {found!r}, and this release reads {FORMAT}; "
                "upgrade dissd, or choose another --out"
            )


def _checked(outcome: Outcome, setting: Setting) -> Outcome:
    lists = (outcome.error, outcome.f1, outcome.seconds)
    numbers = [*itertools.chain(*lists), outcome.exchanges, *outcome.parts.values()]
    lengths = {len(values) for values in lists}
    if lengths not in ({1}, {setting.steps + 1}) or not all(map(math.isfinite, numbers)):
        raise ValueError
    return outcome
