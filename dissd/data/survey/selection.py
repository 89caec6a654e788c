"""Which columns a model may use, and their types, from the codebook and the sites' survey."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from dissd.data.survey.survey import Kinds, Survey, sites_with
from dissd.data.tables.codebook import Codebook, Entry
from dissd.data.tables.codes import is_code
from dissd.data.tables.column import LEFT_OUT, Kind
from dissd.data.tables.names import Lookup, are_two_codes, closest, suggestion
from dissd.support.errors import InputError
from dissd.support.wording import listed


@dataclass
class Selection:
    codebook: Codebook
    imputes: bool = False
    """Whether a column may be empty or absent at some sites."""
    survey: Survey = field(default_factory=lambda: Survey({}))
    """Empty until the sites are asked."""
    notices: list[str] = field(default_factory=list)

    def candidates(
        self, outcome: Sequence[str], removed: Sequence[str], by_codebook: bool
    ) -> list[str]:
        """The columns behind --outcome, or behind a formula's dot."""
        names = list(self.codebook.columns) if by_codebook else self.survey.names
        lookup = Lookup(names)
        for name in removed:
            # A file may hold columns that its codebook lacks, but a near miss is a slip.
            is_known = lookup.matches(name) or is_code(name, self.codebook.codes)
            if not is_known and (not by_codebook or closest(name, names)):
                raise InputError(
                    f"there is no column '{name}' to leave out; {suggestion(name, names)}"
                )
        for name in outcome:
            self.entry(name)
        taken = {names[k] for name in [*removed, *outcome] for k in lookup.matches(name)}
        reasons: dict[str, list[str]] = {}
        for name in names:
            if name not in taken:
                reasons.setdefault(self._reason_to_leave_out(name), []).append(name)
        candidates = reasons.pop("", [])
        for reason, left_out in reasons.items():
            self.leave_out(left_out, reason)
        return candidates

    def leave_out(self, names: Sequence[str], reason: str) -> None:
        self.notices.append(f"left out {listed('column', names, 12)}, whose cells {reason}")

    def entry(self, name: str) -> Entry | None:
        """The codebook's entry for a column of the model. Without one, all sites must have it."""
        entry = self.codebook.entry(name)
        if entry is None:
            self._check_presence(name)
            return None
        if entry.type in LEFT_OUT:
            raise InputError(
                f"the model uses column '{name}', whose type in the codebook is {entry.type}; "
                "make it a number or a category"
            )
        return replace(entry.without_caption(), description="")

    def guess(self, name: str, use: str, is_outcome: bool) -> Entry:
        """A column's type. Its use in the model is `labels`, `numbers`, `event` or `plain`."""
        kinds = self.survey.kinds(name)
        if kinds.keys() == {Kind.EMPTY}:
            raise InputError(f"column '{name}' is empty at every site; use another column")
        if empty := self._empty_at(kinds):
            fate = "have no outcome" if is_outcome else "are all dropped"
            if is_outcome or not self.imputes:
                self.notices.append(
                    f"column '{name}' is empty at {listed('site', empty)}, whose rows {fate}"
                )
        text, numbers = sites_with(kinds, [Kind.CATEGORY]), sites_with(kinds, [Kind.NUMBER])
        zero_one = use == "event" and all(r.get("zero_one") for r in self.survey.info.values())
        if use == "numbers" and text:
            self.notices.append(f"column '{name}' is a category, but its codes serve as numbers")
        if use == "numbers" or (zero_one and (numbers or not text)):
            return Entry()
        if text and numbers and use != "labels":
            raise InputError(
                f"column '{name}' holds numbers at {listed('site', numbers, 3)} but text at "
                f"{listed('site', text, 3)}; correct it, or give its type, missing codes and "
                "aliases in a codebook"
            )
        if text or use != "plain":
            return Entry(type="category")
        if Kind.CODE not in kinds:
            return Entry()
        self.notices.append(
            f"column '{name}' is a category, since it has leading zeros or a categorical type"
        )
        return Entry(type="category")

    def _reason_to_leave_out(self, name: str) -> str:
        if entry := self.codebook.entry(name):
            held = LEFT_OUT.get(Kind(entry.type))
            return f"are {held} in the codebook" if held else ""
        kinds = self.survey.kinds(name)
        for kind, held in LEFT_OUT.items():
            if kind in kinds:
                return f"look like {held}"
        if kinds.keys() <= {Kind.EMPTY, None}:
            return "are empty"
        empty = self._empty_at(kinds)
        if not empty or self.imputes:
            return ""
        return f"are empty at {listed('site', empty)}; --impute 20 would use such a column"

    def _empty_at(self, kinds: Kinds) -> list[str]:
        sites = sites_with(kinds, [Kind.EMPTY])
        return [site for site in sites if not self.survey.info[site].get("few_rows")]

    def _check_presence(self, name: str) -> None:
        kinds = self.survey.kinds(name)
        if None not in kinds:
            return
        if len(kinds) == 1:
            raise InputError(f"there is no column '{name}'; {suggestion(name, self.survey.names)}")
        lacking = sites_with(kinds, [None])
        own = self.survey.info[lacking[0]]["columns"]
        alike = (other for other in own if not are_two_codes(name, other))
        close = closest(name, [other for other in alike if None in self.survey.kinds(other)])
        if self.imputes and not close:
            return
        remedy = f"rename '{close}' there if it is the same" if close else "add it there"
        if not close and any(map(str.isdigit, name)):
            remedy += ", as zeros if it is a code that nobody there has"
        raise InputError(
            f"column '{name}' is absent at {listed('site', lacking)}; {remedy}, "
            "or leave it out with --exclude or a formula"
        )
