"""The term that `--exposure` names."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from dissd.data.design.covariates import Covariate, covariates_of, is_stratum, main_effects
from dissd.data.design.design import Design
from dissd.support.errors import InputError
from dissd.support.types import Ints
from dissd.support.wording import quoted


@dataclass(frozen=True)
class Exposure:
    covariate: Covariate
    terms: Ints
    """The main effects of interest: all of the covariate's, or the one level that was named."""

    @staticmethod
    @lru_cache(maxsize=4)
    def named(design: Design, name: str) -> "Exposure":
        terms = design.resolve(name)
        blocks = [
            b for b, span in design.spans if not {*terms}.isdisjoint(range(span.start, span.stop))
        ]
        if any(len(block.parts) > 1 for block in blocks):
            raise InputError(
                f"--exposure takes a main effect, and '{name}' is only in an interaction; name one "
                "of its parts, and write the interaction as a * b"
            )
        named = [main_effects(design)[block.parts[0].factor.name] for block in blocks]
        free = [c for c in covariates_of(design) if all(c.moves(n.factor) for n in named)]
        covariate = next((c for c in free if any(c.node == n.node for n in named)), named[0])
        if not all(covariate.moves(other.factor) for other in named):
            choices = quoted(other.factor.name for other in named)
            raise InputError(f"--exposure '{name}' could be any of {choices}; name one of them")
        _check_partners(covariate, name)
        _check_ties(covariate, name)
        return Exposure(covariate, np.array(terms) if covariate.levels else covariate.main_terms)


def _check_partners(covariate: Covariate, name: str) -> None:
    design = covariate.design
    known = _known_factors(design)
    if any(map(covariate.moves, design.plan.formula.offsets)):
        raise InputError(
            f"--exposure '{name}' is also in an offset, so it has no effect of its own"
        )
    for block, _ in covariate.spans:
        for factor in (part.factor for part in block.parts):
            if not covariate.moves(factor) and factor.name not in known:
                raise InputError(
                    f"--exposure '{name}' interacts with {factor.name}, which has no main effect; "
                    "write the interaction as a * b"
                )


def _check_ties(covariate: Covariate, name: str) -> None:
    """A condition keeps its meaning beside its column, as the jump at its cut."""
    plan = covariate.design.plan
    factors = [*(factor for term in plan.formula.terms for factor in term), *plan.formula.offsets]
    if not covariate.levels and (ties := covariate.ties(factors)):
        raise InputError(
            f"--exposure '{name}' cannot change while {ties[0].name} stays as it is; write every "
            "such term from one expression, as in I(age / 10) + I((age / 10)**2), or give the "
            "column a main effect and name that"
        )
    inside = [part.factor for block, _ in covariate.spans for part in block.parts]
    for partner in covariate.partners:
        if ties := partner.ties(inside):
            raise InputError(
                f"--exposure '{name}' interacts with both {partner.factor.name} and "
                f"{ties[0].name}, which cannot vary apart; write them from one expression, as in "
                "age + I(age**2), or as a spline"
            )


def _known_factors(design: Design) -> set[str]:
    """The main effects, the strata, and a spline's argument, such as `age` in `age:sex`."""
    arguments = {covariate.node for covariate in covariates_of(design)}
    others = (f for f in design.plan.factors if f.node in arguments or is_stratum(design, f))
    return {*main_effects(design), *(factor.name for factor in others)}
