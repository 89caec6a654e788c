"""What a record says, in the words that the terminal and the page share."""

import itertools
from collections import defaultdict
from collections.abc import Mapping
from functools import cached_property

from dissd.data.design.coding import Block, Part, reference_of
from dissd.data.design.factors import Factor, Transform, Variable
from dissd.data.design.hierarchy import hierarchy_of
from dissd.data.design.plan import CAUSE_SPECIFIC
from dissd.results.model import Model
from dissd.results.report import digits
from dissd.results.report.captions import caption
from dissd.results.report.counts import dropped_rows
from dissd.support.types import Json
from dissd.support.wording import counted, quoted

FEW_TERMS = 50
FEW_SITES = 12
_STRONGEST = 10
_MOST_CONDITIONS = 3

_ERRORS = {
    "robust": "robust (sandwich) standard errors",
    "hc0": "sandwich (HC0) standard errors",
    "model": "model-based standard errors",
    "cluster": "standard errors clustered by site",
}
_ADJUSTMENTS = {"holm": "Holm's method", "bh": "the Benjamini-Hochberg method", "none": None}


class Findings:
    """A record, with the simulated `truth` if there is one."""

    def __init__(self, record: Json, truth: Mapping[str, float] | None = None) -> None:
        self.record, self.truth = record, truth
        self.settings: Json = record["settings"]
        if record.get("survival", {}).get("censors_other_causes"):
            self.settings = self.settings | {"competing": CAUSE_SPECIFIC}
        self.model = Model(record)
        self.valid = self.model.valid
        self.ratio = self.model.family.ratio_name(
            self.settings, has_offset=bool(self.model.design.plan.formula.offsets)
        )
        """What the exponential of a slope is called, where it has a name."""
        self.level = digits.percent(self.settings["confidence"])
        self.alpha = 1 - self.settings["confidence"]
        self.errors = _ERRORS[record["se"]]
        if (cluster := self.settings.get("cluster")) and record["se"] != "cluster":
            self.errors += f" clustered by '{cluster}'"
        self.is_private = "privacy" in record
        if self.is_private:
            self.errors += " that include the privacy noise"
        self.adjustment = _ADJUSTMENTS[record["adjust"]]
        self.is_sparse = record["select"] == "sparse"
        self.is_grouped = self.settings.get("select") == "grouped"
        self.slopes = self.model.slopes
        self.tested = sum(term["p_value"] is not None for term in self.slopes)
        exposure = set(record.get("exposure", {}).get("terms", ()))
        self.in_family = self.tested - sum(
            term["p_value"] is not None for term in self.slopes if term["name"] in exposure
        )
        """The number of p-values that are adjusted together."""
        self.is_adjusted = bool(self.adjustment) and self.in_family > 1
        self.selected = sum(term["selected"] for term in self.slopes)

    @property
    def kind(self) -> str:
        """Such as `Logistic regression`."""
        title = self.model.family.title(self.settings)
        return title[0].upper() + title[1:]

    @property
    def title(self) -> str:
        return f"{self.kind} of {self.caption(self.model.design.outcome)}"

    @property
    def event(self) -> str | None:
        design = self.model.design
        if design.event is None:
            return None
        if design.plan.formula.outcome.column is None:  # A condition says it all.
            return design.outcome if design.event == "1" else f"not {design.outcome}"
        event = f"{self.caption(design.outcome)} = {design.event}"
        if rivals := design.plan.causes[1:]:
            event += f", with {quoted(rivals)} competing"
        return event

    @property
    def ending(self) -> str:
        rounds = counted(self.record["rounds"], "round")
        if self.record["status"] == "completed" and self.is_private:
            return f"Completed in {rounds}."
        if self.record["status"] == "completed":
            return f"Completed {counted(self.settings['steps'], 'step')} in {rounds}."
        if self.valid:
            return f"Converged in {rounds}."
        return f"No valid answer ({self.record['status']}) after {rounds}."

    @property
    def rows(self) -> str:
        """What became of every row."""
        totals, sites = self.record["accounting"], counted(len(self.record["sites"]), "site")
        if self.is_private:
            return (
                f"About {counted(totals['rows'], 'row')} from {sites} were used, by a noisy count."
            )
        if totals["rows_used"] == totals["rows"]:
            return f"All {counted(totals['rows'], 'row')} from {sites} were used."
        fates = [f"{totals['rows_used']:,} {'labelled' if 'proxy' in self.record else 'used'}"]
        if (unlabelled := totals["rows_unlabelled"]) != 0:
            fates.append(f"{digits.some(unlabelled)} without an outcome")
        if dropped := totals["dropped"]:
            fates.append(f"{digits.some(dropped_rows(totals))} dropped for gaps ({gaps(dropped)})")
        rows = "Rows" if totals["rows"] is None else counted(totals["rows"], "row")
        return f"{rows} from {sites}: {', '.join(fates)}."

    def is_significant(self, term: Json) -> bool:
        return term["p_adjusted"] is not None and bool(term["p_adjusted"] < self.alpha)

    def strongest(self, terms: list[Json]) -> list[Json]:
        """The terms that have an estimate, by its size in standard errors."""
        estimated = (term for term in terms if term["estimate"] is not None and term["se"])
        return sorted(estimated, key=lambda term: -abs(term["estimate"]) / term["se"])

    @cached_property
    def shown(self) -> list[Json]:
        """The slopes for a table. If none is notable, the strongest show that nothing is hidden."""
        return self.notable or self.strongest(self.slopes)[:_STRONGEST]

    @cached_property
    def notable(self) -> list[Json]:
        """All slopes if they are few. Else those that are selected, significant or truly there."""
        if len(self.slopes) <= FEW_TERMS:
            return self.slopes
        truth = self.truth or {}
        return [
            term
            for term in self.slopes
            if term["selected"] or self.is_significant(term) or truth.get(term["name"])
        ]

    @cached_property
    def labels(self) -> dict[str, str]:
        """Each slope's name as a journal would print it, such as `sex: male vs female`."""
        labels: dict[str, str] = {}
        for block in self.model.blocks:
            choices = itertools.product(*map(self._part_labels, reversed(block.parts)))
            joined = (" × ".join(reversed(choice)) for choice in choices)
            labels.update(zip(block.names, joined, strict=True))
        return labels

    def label(self, name: str) -> str:
        """The label under which one term is shown."""
        return self.labels.get(name) or self.factor_label(name)

    def caption(self, column: str, *, with_unit: bool = True) -> str:
        """A column as the codebook labels it."""
        return caption(self.record, column, with_unit=with_unit)

    def factor_label(self, name: str) -> str:
        """For a whole factor or spline, such as `bs(age, df=4)`."""
        factor = next((f for f in self.model.design.plan.factors if f.name == name), None)
        is_of_column = factor is not None and (factor.column or _basis_column(factor))
        return self.caption(is_of_column, with_unit=False) if is_of_column else name

    @cached_property
    def curve_columns(self) -> set[str]:
        """The columns of splines and polynomials, which mean something only together."""
        blocks = self.model.blocks if "curves" in self.record else ()
        curved = (b for b in blocks if any(part.is_basis for part in b.parts))
        return {name for block in curved for name in block.names}

    @cached_property
    def not_effects(self) -> set[str]:
        """Those columns, and main effects that hold only where a partner has an unreal zero."""
        return self.curve_columns | {*self.record.get("interactions", {}).get("extrapolated", ())}

    def is_effect(self, term: Json) -> bool:
        """Whether a slope can be read by itself, and so be shown as a ratio."""
        return term["name"] not in self.baselines and term["name"] not in self.not_effects

    @cached_property
    def baselines(self) -> set[str]:
        """Slopes that stand in for the intercept. Their exponentials are not ratios."""
        blocks = filter(self._is_baseline, self.model.blocks)
        return {name for block in blocks for name in block.names}

    def remark(self, term: Json) -> str:
        """What stands beside a term's numbers, or in their place."""
        if "reason" in term:
            return str(term["reason"])
        said = [self.conditions.get(term["name"])]
        if "carriers" in term and "events" in term:
            events, carriers = (
                counted(term["events"], "event"),
                counted(term["carriers"], "carrier"),
            )
            said.append(f"{events} among {carriers}")
        return "; ".join(filter(None, said))

    @cached_property
    def conditions(self) -> dict[str, str]:
        """For each term under an interaction, where it holds, such as `where sex = female`."""
        if "interactions" not in self.record:
            return {}
        design, found = self.model.design, defaultdict[int, dict[str, None]](dict)
        hierarchy, blocks = hierarchy_of(design, 0), {s.start: b for b, s in design.spans}
        for start, block in blocks.items():
            if self.is_grouped and not self.slopes[start]["selected"]:
                continue
            for margin in hierarchy.margins[hierarchy.group_of[start]]:
                own = {
                    c for p in blocks[hierarchy.members[margin][0]].parts for c in p.factor.columns
                }
                others = (part for part in block.parts if own.isdisjoint(part.factor.columns))
                found[margin] |= dict.fromkeys(map(self._at_zero, others))
        return {
            design.terms[term]: f"where {', '.join(said)}"
            if len(said) <= _MOST_CONDITIONS
            else f"where {len(said)} partners are zero or at their reference level"
            for margin, said in found.items()
            for term in (hierarchy.members[margin] if said else ())
        }

    def _at_zero(self, part: Part) -> str:
        name = self.factor_label(part.factor.name)
        if part.levels is not None:
            return f"{name} = {self.reference(part) or 'False'}"
        return f"{name} = 0" if len(part.names) == 1 else f"the columns of {name} are 0"

    def references(self) -> dict[str, str]:
        """The reference level of each factor in the table."""
        names = {term["name"] for term in self.shown}
        blocks = (block for block in self.model.blocks if not names.isdisjoint(block.names))
        return {
            str(part.factor.column): level
            for block in blocks
            for part in block.parts
            if (level := self.reference(part)) is not None
        }

    def effect(self, row: Json, *, as_ratio: bool = True) -> tuple[str, str]:
        """A row's estimate and its interval, as a ratio where the loss has one."""
        if row["estimate"] is None:
            return "", ""
        write = digits.ratios if self.ratio and as_ratio else digits.together
        if row["ci_low"] is None or row["ci_high"] is None:
            return write([row["estimate"]], None)[0], ""
        estimate, low, high = write([row["estimate"], row["ci_low"], row["ci_high"]], row["se"])
        return estimate, f"{low} to {high}"

    def reference(self, part: Part) -> str | None:
        """The level that a factor's columns are compared with, if there is one."""
        if part.levels is None or part.factor.column is None:
            return None
        entry = self.model.design.plan.entries[part.factor.column]
        if len(part.levels) == len(entry.levels):
            # Site intercepts take the place of the last level, which then has no estimate.
            is_alone = any(list(block.parts) == [part] for block in self.model.blocks)
            return (
                entry.levels[part.levels[-1]] if self.model.has_own_baselines and is_alone else None
            )
        return entry.levels[reference_of(part.factor, entry)]

    def _is_baseline(self, block: Block) -> bool:
        return not self.model.has_own_baselines and all(
            part.levels is not None
            and (self.reference(part) is None if part.factor.column else len(part.levels) == 2)
            for part in block.parts
        )

    def _part_labels(self, part: Part) -> list[str]:
        column = part.factor.column
        if column is None:
            return list(part.names)
        if part.levels is None:
            return [self.caption(column)]
        levels, reference = self.model.design.plan.entries[column].levels, self.reference(part)
        against = "" if reference is None else f" vs {reference}"
        name = self.caption(column)
        return [f"{name}: {levels[k]}{against * (levels[k] != reference)}" for k in part.levels]


def _basis_column(factor: Factor) -> str | None:
    node = factor.node
    if isinstance(node, Transform) and node.basis.width > 1 and isinstance(node.argument, Variable):
        return node.argument.column
    return None


def gaps(dropped: Mapping[str, int | None], most: int = 4) -> str:
    """Such as `chol 60, age 7`."""
    columns = sorted(dropped, key=lambda column: -(dropped[column] or 0))
    items = [f"{column} {digits.count(dropped[column])}" for column in columns[:most]]
    if rest := columns[most:]:
        counts = [count for column in rest if (count := dropped[column]) is not None]
        total = sum(counts) if len(counts) == len(rest) else None
        items.append(f"other columns {digits.count(total)}")
    return ", ".join(items)
