"""The one file that a hospital sends to the coordinator: its name, public key and columns."""

import dataclasses
import re
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from dissd.client.governance.policy import Policy
from dissd.client.site_file import read_site
from dissd.data.survey.check import check_table
from dissd.data.survey.draft import draft_codebook
from dissd.data.survey.survey import merge_levels
from dissd.data.tables.codebook import Codebook, Entry
from dissd.data.tables.column import LEFT_OUT
from dissd.data.tables.table import Table
from dissd.launch.written_files import toml_text
from dissd.support.errors import InputError
from dissd.support.files import refuse_to_replace, write_atomically
from dissd.support.settings_file import FORMAT, Section, open_settings
from dissd.support.types import Json
from dissd.support.wording import listed
from dissd.transport.identity.keys import create_key, load_public, parse_public
from dissd.transport.identity.roster import Roster

_NO_COLUMNS = "the enrolment names no column, so the coordinator needs a codebook of its own"


@dataclass(frozen=True)
class Enrolment:
    name: str
    key: str
    columns: Codebook | None = None

    def to_toml(self) -> str:
        book = self.columns.to_json() if self.columns else {"columns": {}}
        offered: Json = {key: book[key] for key in ("codes", "columns") if key in book}
        title = "An enrolment, for the coordinator's `dissd invite`. Read it before you send it."
        return toml_text(title, {"name": self.name, "public_key": self.key, **offered})


def load_enrolment(path: Path) -> Enrolment:
    """From `dissd enrol`, or a public key that is named after its site."""
    if path.suffix == ".pub":
        return Enrolment(path.stem, load_public(path))
    file = open_settings(path, ("name", "public_key", "codes", "columns"))
    key, columns = file.need("public_key", str).strip(), file.get("columns", dict)
    with file.about("public_key"):
        parse_public(key)
    with file.about("columns"):
        offered = {"format": FORMAT, "codes": file.values.get("codes", []), "columns": columns}
        book = Codebook.from_json(offered) if columns else None
    return Enrolment(file.need("name", str), key, book)


def enrol(folder: Path, site_text: str) -> tuple[Path, list[str]]:
    """Write a site's file, its key and its enrolment. Returns the last, and notes."""
    path = folder / "site.toml"
    refuse_to_replace(path)
    # Paths count from the folder, but those that are read here are absolute.
    file = read_site(Section(path, tomllib.loads(site_text)))
    table, policy = file.table(), file.policy
    for name in (*(policy.columns or ()), *(policy.outcomes or ())):
        table.find(name)
    # The types and levels come from the rows, so under a privacy budget they may not leave.
    columns, notes = (None, [_NO_COLUMNS]) if policy.privacy else offered_columns(table, policy)
    Roster("", {file.name: "a key"})  # It checks the name.
    sent = folder / (re.sub(r"[^\w-]+", "_", file.name) + ".enrolment.toml")
    enrolment = Enrolment(file.name, create_key(folder / "site.key"), columns)
    write_atomically({path: site_text, sent: enrolment.to_toml()})
    return sent, notes


def offered_columns(table: Table, policy: Policy) -> tuple[Codebook, list[str]]:
    """The types and levels that a site may name, and notes for its owner. Rare levels stay out."""
    draft, notes = draft_codebook({"here": table})
    found, entries, least = check_table(table, draft).columns, {}, policy.limits.least_cell
    for name, entry in draft.columns.items():
        if entry.type in LEFT_OUT or len(entry.levels) > policy.most_levels:
            notes.append(f"column '{name}' is not offered, as it has too many different values")
            continue
        counts = found[table.find(name)].levels or {}
        common = tuple(level for level in entry.levels if counts.get(level, 0) >= least)
        if len(common) < len(entry.levels):
            notes.append(
                f"levels of '{name}' with fewer than {least} rows are not named; if no other site "
                "names them, the dry run will say so"
            )
        entries[name] = dataclasses.replace(entry, levels=common)
    return Codebook(entries, codes=draft.codes), notes


def common_codebook(enrolments: Sequence[Enrolment]) -> tuple[Codebook, list[str]]:
    """The columns that every site offers, with all of their levels, and notes."""
    books = [enrolment.columns for enrolment in enrolments if enrolment.columns]
    entries: dict[str, Entry] = {}
    notes, partly = [], []
    for name in dict.fromkeys(name for book in books for name in book.columns):
        found = [entry for book in books if (entry := book.entry(name))]
        if len(found) < len(books):
            partly.append(name)
        elif Codebook(entries).entry(name) is None:
            is_one_order = len({entry.levels for entry in found}) == 1
            reports = [{"labels": list(entry.levels), "ordered": is_one_order} for entry in found]
            levels, said = merge_levels(name, reports)
            is_category = any(entry.type == "category" for entry in found)
            entries[name] = Entry(type="category", levels=levels) if is_category else Entry()
            if len({entry.type for entry in found}) > 1:
                said.append(f"column '{name}' is text at some sites and numbers at others")
            notes += said
    if not entries:
        raise InputError("the sites offer no column in common; give a codebook with --codebook")
    if partly:
        notes.append(f"not every site offers {listed('column', partly)}, which the codebook omits")
    if len({book.codes for book in books}) > 1:
        raise InputError("the sites offer different kinds of codes; run one recipe everywhere")
    return Codebook(entries, codes=books[0].codes), notes
