"""A regression with differential privacy, as one sequence of requests."""

from dissd.protocol.messages import Procedure
from dissd.protocol.queries.private import Private
from dissd.strategy.analyses.fit_record import result_record
from dissd.strategy.inference.hypotheses import Hypotheses
from dissd.strategy.methods.private.method import PrivateFit
from dissd.strategy.methods.private.public import public_design
from dissd.strategy.study import Study
from dissd.support.errors import InputError
from dissd.support.notices import Code, Notice, coded
from dissd.support.types import Json


def fit_privately(study: Study) -> Procedure[Json]:
    design, said = public_design(study.options, study.codebook)
    notices = [*coded(Code.READING, study.notices), *coded(Code.COLUMNS, said)]
    method = PrivateFit(study, design)
    hypotheses = Hypotheses.asked_of(method.problem)
    fit = yield from method.run(hypotheses.terms)
    problem = method.problem.ruling_out(fit.reasons)
    if problem.select == "all" and study.options.penalty is not None:
        text = "--penalty had no effect, as all terms are kept. Add --select sparse."
        notices.append(Notice(Code.IDLE_OPTION, text))
    record = result_record(problem, fit, [*notices, *fit.notices])
    record.pop("deviance", None)  # No release pays for the loss.
    extras = hypotheses.evaluate(problem, fit) if fit.inference else {}
    return record | extras | {"privacy": method.account()}


def only_private(analysis: Procedure[Json]) -> Procedure[Json]:
    """The analysis, stopped before any request whose answer would be exact."""
    try:
        request = next(analysis)
        while request.action == Private.action:
            request = analysis.send((yield request))
    except StopIteration as finished:
        record: Json = finished.value
        return record
    raise InputError(f"--private does not go with {request.action}, whose answer is exact")
