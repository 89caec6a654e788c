"""Each request has one declaration, and the privacy page says what it says."""

import re

from helpers import PROJECT

from dissd.protocol.disclosure import PERMISSIONS
from dissd.protocol.queries import QUERIES

PAGE = PROJECT / "docs/hospital/privacy.md"


def row_of(query):
    """A request's line in the table of docs/hospital/privacy.md."""
    declared = query.disclosure
    needs = [f"`{declared.needs}`"] if declared.needs else []
    for need in declared.sometimes_needs:
        unless = " without secure sums" if need.unless_masked else ""
        needs.append(f"`{need.permission}` for {need.purpose}{unless}")
    if declared.extras and declared.extras != declared.needs:
        needs.append(f"`{declared.extras}` adds what is not a sum")
    contents = declared.contents[0].upper() + declared.contents[1:]
    return f"| `{query.action}` | {contents}. | {'; '.join(needs)} |".replace("|  |", "| |")


def test_the_privacy_page_lists_every_request_as_it_is_declared():
    rows = re.findall(r"^\| `(?:query|train)\..*", PAGE.read_text(), re.MULTILINE)
    about_rows = [row for row in rows if row.split("`")[1] in QUERIES]
    assert about_rows == [row_of(query) for query in QUERIES.values()]
    assert {row.split("`")[1] for row in rows} - QUERIES.keys() == {"query.hello", "query.goodbye"}


def test_a_declaration_names_only_known_permissions_and_its_own_fields():
    for query in QUERIES.values():
        declared = query.disclosure
        named = {declared.needs, declared.extras, *(n.permission for n in declared.sometimes_needs)}
        assert named <= {None, *PERMISSIONS}
        assert set(declared.hessian_terms) <= {*query.__dataclass_fields__, *dir(query)}
