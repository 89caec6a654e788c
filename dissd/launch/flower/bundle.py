"""The temporary folder through which the launcher and Flower's simulation engine talk."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

from dissd.client.site_app import Responder
from dissd.data.design.design import Design
from dissd.data.tables.codebook import Codebook
from dissd.data.tables.table import Table
from dissd.launch.site_payload import SitePayload, credentials_from, credentials_json
from dissd.protocol.options import Options
from dissd.strategy.driver.signed_study import SignedStudy
from dissd.strategy.study import Progress, Study
from dissd.support import errors
from dissd.support.files import write_atomically
from dissd.support.types import Json


@dataclass(frozen=True)
class Bundle:
    folder: Path

    def fill(self, study: Study, payloads: Sequence[SitePayload]) -> None:
        credentials = study.credentials if isinstance(study, SignedStudy) else None
        facts = {
            "options": study.options.to_json(),
            "kind": study.kind,
            "inputs": study.inputs,
            "sites": study.sites,
            "pool": len(study.pool),
            "master": study.master,
            "codebook": study.codebook and study.codebook.to_json(),
            "design": study.design and study.design.text,
            "notices": study.notices,
            "settings": study.settings,
            "credentials": credentials_json(credentials),
        }
        (self.folder / "study.json").write_text(json.dumps(facts))
        (self.folder / "progress").touch()
        for number, table in enumerate(study.pool):
            (self.folder / f"pool{number}").write_bytes(table.to_bytes())
        for number, payload in enumerate(payloads):
            (self.folder / f"site{number}").write_bytes(payload.to_bytes())

    def responder(self, number: int) -> Responder:
        return _responder(self.folder, number)

    def carry_out(self, run: Callable[[Study, Progress | None], Json]) -> None:
        """In the ServerApp: run the study, and leave its result or its failure."""
        try:
            outcome = {"record": run(self._study(), self._note_progress)}
        except errors.DissdError as error:
            outcome = {"failure": {"status": error.exit_status, "message": str(error)}}
            raise
        except Exception as error:
            outcome = {"failure": {"status": 4, "message": f"the ServerApp failed: {error!r}"}}
            raise
        finally:
            write_atomically({self.folder / "outcome.json": json.dumps(outcome)})

    def progress(self) -> list[tuple[int, str]]:
        lines = (self.folder / "progress").read_text().split("\n")[:-1]
        return [tuple(json.loads(line)) for line in lines]

    def outcome(self) -> Json | errors.DissdError | None:
        path = self.folder / "outcome.json"
        if not path.exists():
            return None
        outcome = json.loads(path.read_text())
        if failure := outcome.get("failure"):
            return errors.with_status(failure["status"], failure["message"])
        return dict(outcome["record"])

    def _note_progress(self, number: int, purpose: str) -> None:
        with (self.folder / "progress").open("a") as file:
            file.write(json.dumps([number, purpose]) + "\n")

    def _study(self) -> Study:
        facts = json.loads((self.folder / "study.json").read_text())
        pools = ((self.folder / f"pool{number}").read_bytes() for number in range(facts["pool"]))
        study = Study(
            options=Options.from_mapping(facts["options"]),
            kind=facts["kind"],
            inputs=facts["inputs"],
            sites=tuple(facts["sites"]),
            pool=tuple(map(Table.from_bytes, pools)),
            master=facts["master"],
            codebook=facts["codebook"] and Codebook.from_json(facts["codebook"]),
            design=facts["design"] and Design.from_text(facts["design"]),
            notices=tuple(facts["notices"]),
            settings=facts["settings"],
        )
        credentials = credentials_from(facts["credentials"])
        return SignedStudy(**vars(study), credentials=credentials) if credentials else study


@lru_cache(maxsize=128)
def _responder(folder: Path, number: int) -> Responder:
    # Any worker may get any node's next message, so the ledger is on disk.
    payload = SitePayload.from_bytes((folder / f"site{number}").read_bytes())
    return payload.responder(folder / f"ledger{number}")
