"""The two layouts of a source, as one set of tables that the queries can use."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import ibis

from dissd.extraction.cells import Field, Reader, date, key, number, text, whole
from dissd.extraction.recipe import Concept, Recipe
from dissd.extraction.source import Expr
from dissd.support.errors import InputError
from dissd.support.wording import counted

_OMOP_EVENTS = {
    "condition": ("condition_occurrence", "condition_start_date"),
    "drug": ("drug_exposure", "drug_exposure_start_date"),
    "procedure": ("procedure_occurrence", "procedure_date"),
}
_OMOP_SEXES = {"female": [8532], "male": [8507]}
_SEXES = {"female": ["f", "female"], "male": ["m", "male"]}
_PATIENT = ("patient", "patient_id", "person_id")
_NO_ANCESTORS = "a concept stands for itself alone, and no covariate comes from an ancestor"


@dataclass(frozen=True, kw_only=True)
class Records:
    patients: Expr
    """person, born (the year), sex."""
    periods: Expr
    """person, start, end."""
    deaths: Expr | None
    """person, death."""
    events: Mapping[str, Expr]
    """For each domain: person, day, code."""
    measured: Callable[[Sequence[Concept]], Expr]
    """For some codes: person, day, and any value and unit."""
    ancestors: Expr | None
    """ancestor, code."""
    names: Expr | None
    """code, name."""
    cohort: Expr | None
    """person, day, definition."""

    def is_among(self, code: Expr, concepts: Sequence[Concept]) -> Expr:
        """Whether a code is one of the concepts, or descends from one."""
        if (links := self.ancestors) is None:
            return code.isin(concepts)
        return code.isin(concepts) | code.isin(links.filter(links.ancestor.isin(concepts)).code)


def read_records(reader: Reader, recipe: Recipe) -> Records:
    return (_omop if recipe.layout == "omop" else _events)(reader, recipe)


def _omop(reader: Reader, recipe: Recipe) -> Records:
    people = reader.open("person")
    person = _person(reader, "person", people, ["person_id"])
    fields = {
        "born": Field(["year_of_birth"], whole, False),
        "sex": Field(["gender_concept_id"], whole, False),
    }
    patients = _patients(reader, "person", people, {"person": person, **fields})
    load = partial(_load, reader)
    events = {}
    for domain, (name, day) in _OMOP_EVENTS.items():
        is_needed = domain != "procedure" and domain in recipe.domains
        without = None if is_needed else f"no {domain} is a treatment, an outcome or a covariate"
        code = Field([f"{domain}_concept_id"], whole)
        rows = load(name, without, person=person, day=Field([day], date), code=code)
        if rows is not None:
            events[domain] = rows
    if not events:
        raise InputError("the source has no table of conditions, drugs or procedures")

    def measured(concepts: Sequence[Concept]) -> Expr:
        units = {
            "unit": Field(["unit_concept_id"], whole, False),
            "written": Field(["unit_source_value"], text, False),
        }
        code, day = Field(["measurement_concept_id"], whole), Field(["measurement_date"], date)
        own = {"person": person, "day": day, "value": Field(["value_as_number"], number), **units}
        rows = _of_codes(reader, "measurement", code, concepts, own)
        known = [rows.unit.nullif(0).cast("string")] if "unit" in rows else []
        known += [rows.written] if "written" in rows else []
        return rows.mutate(unit=ibis.coalesce(*known)) if known else rows

    return Records(
        patients=patients.mutate(sex=_sex(patients.sex, _OMOP_SEXES)),
        periods=load(
            "observation_period",
            None,
            person=person,
            start=Field(["observation_period_start_date"], date),
            end=Field(["observation_period_end_date"], date),
        ),
        deaths=load(
            "death",
            "no death ends a time at risk",
            person=person,
            death=Field(["death_date"], date),
        ),
        events=events,
        measured=measured,
        ancestors=_links(
            reader,
            "concept_ancestor",
            _NO_ANCESTORS,
            ancestor=Field(["ancestor_concept_id"], whole),
            code=Field(["descendant_concept_id"], whole),
        ),
        names=load(
            "concept",
            "the codes have no labels",
            code=Field(["concept_id"], whole),
            name=Field(["concept_name"], text),
        ),
        cohort=_cohort(reader, recipe, Field(["subject_id", "person_id"], person.read)),
    )


def _events(reader: Reader, recipe: Recipe) -> Records:
    people = reader.open("patients")
    person, code = _person(reader, "patients", people, _PATIENT), Field(["code"], text)
    birth = Field(["birth_date"], date, False)
    fields = {
        "person": person,
        "born": birth
        if reader.column("patients", people, birth)
        else Field(["year_of_birth"], whole, False),
        "sex": Field(["sex"], text, False),
        **{k: Field([f"{k}_date", k], date, False) for k in ("start", "end", "death")},
    }
    patients = _patients(reader, "patients", people, fields)
    day = Field(["date"], date)
    events = _load(reader, "events", None, person=person, day=day, code=code)
    periods = events.group_by("person").aggregate(first=events.day.min(), last=events.day.max())
    periods, bounds = patients.left_join(periods, "person"), {}
    for bound, event in (("start", "first"), ("end", "last")):
        bounds[bound] = periods[bound if bound in patients else event]
        if bound not in patients:
            said = f"observation {bound}s at each patient's {event} event"
            reader.notices.append(f"table 'patients' has no column '{bound}_date', so {said}")
    if "death" in patients:  # Whoever died was seen to die.
        bounds["end"] = ibis.coalesce(
            *[bounds["end"], periods.death][:: 1 if "end" in patients else -1]
        )
    measures = {"value": Field(["value"], number), "unit": Field(["unit"], text, False)}
    return Records(
        patients=patients.select(
            "person",
            born=patients.born.year() if patients.born.type().is_date() else patients.born,
            sex=_sex(patients.sex.lower(), _SEXES).fill_null(patients.sex),
        ),
        periods=periods.select("person", **bounds),
        deaths=patients.select("person", "death") if "death" in patients else None,
        events={"code": events},
        measured=lambda codes: _of_codes(
            reader, "events", code, codes, {"person": person, "day": day, **measures}
        ),
        ancestors=_links(reader, "ancestors", "", ancestor=Field(["ancestor"], text), code=code),
        names=_load(reader, "codes", "", code=code, name=Field(["name"], text)),
        cohort=_cohort(reader, recipe, Field(["subject_id", *_PATIENT], person.read)),
    )


def _load(reader: Reader, name: str, without: str | None, /, **fields: Field) -> Expr:
    table = reader.open(name, without=without)
    return None if table is None else reader.typed(name, table, fields)


def _person(reader: Reader, name: str, table: Expr, names: Sequence[str]) -> Field:
    """Ids are compared as the table of patients holds them: as numbers, or as text."""
    column = table[reader.column(name, table, Field(names, key))]
    return Field(names, whole if column.type().is_numeric() else key)


def _patients(reader: Reader, name: str, table: Expr, fields: Mapping[str, Field]) -> Expr:
    for needed in ("born", "sex"):  # The column must be there, though a cell may be empty.
        reader.column(name, table, Field(fields[needed].names, text))
    patients = reader.source.kept(reader.typed(name, table, fields).distinct())
    if repeats := (patients.count() - patients.person.nunique()).to_pyarrow().as_py():
        raise InputError(
            f"in table '{name}', {counted(repeats, 'row')} would give one patient's id to another; "
            "keep one row for each patient, and do not pass long ids through a spreadsheet"
        )
    reader.patients = patients
    return patients


def _sex(column: Expr, spellings: Mapping[str, Sequence[Concept]]) -> Expr:
    return ibis.cases(*((column.isin(written), sex) for sex, written in spellings.items()))


def _links(reader: Reader, name: str, without: str, **fields: Field) -> Expr | None:
    links = _load(reader, name, without, **fields)
    if links is None or links.limit(1).count().to_pyarrow().as_py():
        return links
    reader.notices.append(f"table '{name}' is empty, so {_NO_ANCESTORS}")
    return None


def _of_codes(
    reader: Reader, name: str, code: Field, codes: Sequence[Concept], fields: Mapping[str, Field]
) -> Expr:
    """Other codes' values need not be numbers."""
    table: Expr = reader.open(name)
    rows = table.filter(code.read(table[reader.column(name, table, code)]).isin(codes))
    return reader.typed(name, rows, fields)


def _cohort(reader: Reader, recipe: Recipe, person: Field) -> Expr | None:
    if recipe.cohort_table is None:
        return None
    day, definition = Field(["cohort_start_date"], date), Field(["cohort_definition_id"], whole)
    return _load(reader, recipe.cohort_table, None, person=person, day=day, definition=definition)
