"""What the report says of `--validate`."""

from dissd.results.report.findings import Findings
from dissd.results.report.performance import Performance
from dissd.results.report.section import Section


def section(found: Findings) -> Section | None:
    if not (rows := found.record.get("validation")):
        return None
    if rows[0].get("held_out") == "one_step":
        how = "by one Newton step from the fit to all sites"
    else:
        how = "by a new fit"
    how += ", selection included" * found.is_sparse
    sentences = [
        "Each site in turn was held out, and its outcomes were compared with the predictions of "
        f"the other sites' model, found {how} (internal-external cross-validation)."
    ]
    if rows[0].get("held_out") == "folds":
        sentences = ["Each fifth of the patients was held out in turn, across all sites."]
    if "imputation" in found.record:
        sentences.append("Gaps in the held-out rows were imputed without their outcomes.")
    return Performance(found.record).section("Validation", *sentences)
