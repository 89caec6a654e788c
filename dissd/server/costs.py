"""What a study will cost each site, so that one who cannot afford it refuses before any pays."""

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress

from dissd.server.study_file import Analysis, StudyFile
from dissd.strategy.methods.private.exchanges import study_cost
from dissd.support.errors import InputError
from dissd.support.files import write_atomically
from dissd.support.types import Json
from dissd.transport.identity.signing import HELLO

COSTS = "costs.json"
"""In the state folder: the exchanges that each analysis took when this study last ran."""

_FEWEST = {"fit": 3, "compare": 4}
_FEWEST_OTHERWISE = 2


def fewest_exchanges(analyses: Sequence[Analysis], known: Mapping[str, int] = {}) -> int:
    return sum(known.get(one.name) or _FEWEST.get(one.kind, _FEWEST_OTHERWISE) for one in analyses)


def needs_of(file: StudyFile, analyses: Sequence[Analysis]) -> dict[str, int]:
    """The exchanges and the privacy cost that these analyses of a study need at least."""
    privacy = sum(study_cost(one.options) for one in analyses if one.options.private)
    known = {} if privacy else _known(file)
    return {"exchanges": fewest_exchanges(analyses, known), "privacy": privacy}


def note_costs(file: StudyFile, records: Mapping[str, Json]) -> None:
    """Only the exchanges in which every site took part count."""
    taken = {
        name: sum(one["sites"] is None and one["action"] != HELLO for one in record["exchanges"])
        for name, record in records.items()
    }
    saved = {"format": 1, "study": file.digest, "exchanges": _known(file) | taken}
    with suppress(InputError):  # The results matter more.
        write_atomically({file.state / COSTS: json.dumps(saved) + "\n"})


def _known(file: StudyFile) -> dict[str, int]:
    with suppress(OSError, ValueError, LookupError, TypeError, AttributeError):
        saved = json.loads((file.state / COSTS).read_text(encoding="utf-8"))
        if saved["study"] == file.digest:
            return {name: int(count) for name, count in saved["exchanges"].items()}
    return {}
