"""The one file that the coordinator sends to every hospital, and the folders at both its ends."""

import json
import re
import tomllib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from dissd.client.site_file import SiteFile
from dissd.data.tables.codebook import Codebook, load_codebook
from dissd.launch.enrolment import Enrolment, common_codebook
from dissd.launch.study_draft import add_table
from dissd.launch.written_files import study_text, study_values, toml_text
from dissd.protocol.limits import LEAST_SITES
from dissd.protocol.options import Options
from dissd.protocol.private_options import honest_sites
from dissd.server.study_file import (
    RUN_OPTIONS,
    StudyFile,
    chosen_options,
    load_study_file,
    read_study,
    server_files,
)
from dissd.strategy.table_one.choices import Choices
from dissd.support.errors import InputError
from dissd.support.files import read_text, write_atomically
from dissd.support.settings_file import Section, open_settings
from dissd.support.types import Json
from dissd.transport.address import Address
from dissd.transport.identity import certificates
from dissd.transport.identity.keys import create_key, load_key, public_text
from dissd.transport.identity.roster import KEYS, Roster, load_roster, read_roster

INVITATION, STUDY, CODEBOOK = "invitation.toml", "study.toml", "codebook.toml"

_SHARED = ("name", "secure_sums", "complete", "model", "analyses")
_USUAL_PORT = 8470


@dataclass(frozen=True, kw_only=True)
class Changes:
    """What one call of `dissd invite` adds to the coordinator's folder."""

    enrolments: Sequence[Enrolment]
    host: str | None
    port: int | None
    codebook: Path | None
    model: Json
    analysis: str | None
    renew: bool
    revoke: bool = False
    complete: Sequence[str] = ()
    table: Choices | None = None


def invite(folder: Path, changes: Changes) -> tuple[Roster, list[str]]:
    """Make or update the coordinator's folder, and write its invitation."""
    path = folder / STUDY
    old = load_study_file(path).settings.values if path.exists() else {}
    values, notes = _with_address(dict(old), folder, changes), list[str]()
    file, files = Section(path, values), dict[Path, str | bytes]()
    roster_path, key_path = (file.need_path(key, f"the {key}") for key in ("roster", "key"))
    earlier = load_roster(roster_path) if roster_path.exists() else None
    sites = dict(earlier.sites) if earlier else {}
    new = {enrolment.name: enrolment.key for enrolment in changes.enrolments}
    if len(new) < len(changes.enrolments):
        raise InputError("two enrolments have the same name; one site must enrol under another")
    notes += [f"site '{n}' has a new key" for n, key in new.items() if sites.get(n, key) != key]
    Roster("", sites := sites | new)
    if not old and len(sites) < LEAST_SITES:
        values["secure_sums"] = False
        notes.append(f"with fewer than {LEAST_SITES} sites there are no secure sums")
    _set_model(values, changes)
    if changes.complete:
        values["complete"] = list(dict.fromkeys([*values.get("complete", ()), *changes.complete]))
    if changes.table:
        add_table(values, changes.table)
    planned = read_study(Section(path, values | {"codebook": None}))
    honest = _honest_sites(planned, len(sites), earlier)
    key = public_text(load_key(key_path)) if key_path.exists() else ""
    planned.check_roster(Roster(key, sites, honest))
    book_path = file.path("codebook")
    book = (
        load_codebook(book_path)
        if book_path and book_path.exists() and not changes.codebook
        else None
    )
    if changes.codebook or (book_path and not book_path.exists()):
        book, said = (
            (load_codebook(changes.codebook), [])
            if changes.codebook
            else common_codebook(changes.enrolments)
        )
        values.setdefault("codebook", CODEBOOK)
        files[book_path or folder / CODEBOOK] = book.to_toml()
        notes += said
    replace(planned, codebook=book)  # It checks the study against the codebook.

    # Nothing is written before here, so that a mistake leaves the folder as it was.
    host = Address.parse(values["address"]).host
    is_same_host = "address" not in old or Address.parse(old["address"]).host == host
    renew, overlap = changes.renew or changes.revoke, is_same_host and not changes.revoke
    authority = _authority(file, host, renew, overlap, notes)
    roster = Roster(key or create_key(key_path), sites, honest)
    files[roster_path] = roster.to_toml()
    write_atomically(files | ({} if values == old else {path: study_text(values)}))
    study = load_study_file(path)
    shared = {key: values[key] for key in _SHARED if key in values} | {"name": study.name}
    shared |= study.tables_for_sites()
    contents = {
        "coordinator": values["address"],
        "authority": authority.decode(),
        "roster": roster.to_json(),
        "study": shared | ({"pool": {"share_precision": True}} if study.has_pool else {}),
        **({"codebook": study.codebook.to_json()} if study.codebook else {}),
    }
    title = "An invitation, for each hospital's `dissd accept`. It holds no secret."
    write_atomically({folder / INVITATION: toml_text(title, contents)})
    return roster, notes


def _honest_sites(study: StudyFile, sites: int, earlier: Roster | None) -> int | None:
    """For the roster: what the analyses ask, else what it had for as many sites, else the usual."""
    private = [one.options for one in study.analyses if one.options.private]
    had = earlier.honest_sites if earlier and len(earlier.sites) == sites else None
    asked = {options.honest_sites for options in private} - {None}
    if len(asked) > 1:
        raise InputError("the analyses differ in --honest-sites, and a roster holds one number")
    if not private or (had and not asked):
        return had
    return honest_sites(next(iter(asked), None), sites, masked=study.common.secure_sums)


def _with_address(values: Json, folder: Path, changes: Changes) -> Json:
    known = Address.parse(str(values["address"])) if "address" in values else None
    if known and changes.host in (None, known.host) and changes.port in (None, known.port):
        return values
    if not (host := changes.host or (known and known.host)):
        raise InputError("give --host, the name or IP address that the sites will dial")
    if known and host != known.host and not (changes.renew or changes.revoke):
        raise InputError("another host needs another certificate; add --renew")
    earlier = Address.parse(str(values["listen"])).port if "listen" in values else _USUAL_PORT
    address = Address.parse(str(Address(host, changes.port or earlier)))
    everywhere = "::" if ":" in host else "0.0.0.0"
    own = "127.0.0.1" if host == "localhost" else host if address.is_loopback else everywhere
    fresh = study_values(folder.resolve().name, str(Address(own, address.port)), str(address))
    if not values:
        return fresh
    moved = {"listen": fresh["listen"]} if known or changes.port else {}
    return {"tls": fresh["tls"]} | values | moved | {"address": str(address)}


def _set_model(values: Json, changes: Changes) -> None:
    model = {key: value for key, value in changes.model.items() if key not in RUN_OPTIONS}
    options = Options.from_mapping(changes.model)
    values |= {key: getattr(options, key) for key in RUN_OPTIONS if key in changes.model}
    if changes.analysis is not None:
        named = dict(values.get("analyses", {}))
        if not named and (first := values.pop("model", None)):
            named["main"] = first
        values["analyses"] = named | {changes.analysis: chosen_options(options)}
    elif model:
        values.pop("analyses", None)
        values["model"] = chosen_options(options)


def _authority(file: Section, host: str, renew: bool, overlap: bool, notes: list[str]) -> bytes:
    own = server_files(file)
    if renew or not own.certificate.exists():
        own.renew(host, overlap=overlap)
    if own.handover and own.in_use() is own:
        notes.append(
            f"the new certificate takes over on {own.handover:%Y-%m-%d}; each site must accept "
            "this invitation by then"
        )
    return certificates.read_certificates(own.authority)


def accept(site: SiteFile, path: Path) -> Path:
    """Write what an invitation holds beside the site's file. Returns the study's file."""
    file = open_settings(path, ("coordinator", "authority", "roster", "study", "codebook"))
    own, folder = site.settings, site.settings.file.parent
    with file.about("coordinator"):
        address = Address.parse(file.need("coordinator", str))
    with file.about("authority"):
        authority = certificates.parse_certificates(file.need("authority", str).encode(), "it")
    roster = read_roster(file.section("roster", KEYS))
    key = public_text(load_key(own.need_path("key", "the private key from `dissd keygen`")))
    if roster.sites.get(site.name) != key:
        raise file.error(
            "roster",
            f"it does not list this site's key under '{site.name}'; send the coordinator this "
            "site's enrolment, and ask for a new invitation",
        )
    study = file.section("study", (*_SHARED, "pool"))
    read_study(study)
    values = dict(study.values)
    files: dict[Path, str | bytes] = {
        own.need_path("roster", "the study's roster"): roster.to_toml(),
        own.need_path("authority", "the study's ca.crt"): authority,
    }
    # A folder of their own, since the site may read its table under a codebook of its own.
    if (book := file.get("codebook", dict)) is not None:
        with file.about("codebook"):
            files[folder / "study" / CODEBOOK] = Codebook.from_json(book).to_toml()
        values["codebook"] = CODEBOOK
    files[folder / "study" / STUDY] = toml_text("The study, for a dry run at this site.", values)
    if own.get("coordinator", str) != str(address):
        files[own.file] = _with_coordinator(own, str(address))
    write_atomically(files)
    return folder / "study" / STUDY


def _with_coordinator(site: Section, address: str) -> str:
    """The file's own text, so that its owner's comments stay."""
    text = re.sub(r"(?m)^[ \t]*coordinator[ \t]*=.*\n?", "", read_text(site.file))
    line = f"coordinator = {json.dumps(address, ensure_ascii=False)}\n"
    text = re.sub(r"(?m)^[ \t]*format[ \t]*=.*\n", lambda found: found[0] + line, text, count=1)
    with suppress(tomllib.TOMLDecodeError):
        if tomllib.loads(text) == site.values | {"coordinator": address}:
            return text
    raise site.error("coordinator", f'it cannot be changed for you; set it to "{address}"')
