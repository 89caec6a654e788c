"""What the report says of differential privacy: the guarantee, its assumptions, and the costs."""

from collections import Counter
from collections.abc import Iterator

from dissd.results.report import digits
from dissd.results.report.findings import Findings
from dissd.results.report.section import Section
from dissd.results.report.tables import Row, Table
from dissd.support.types import Json

_RELEASES = {
    "gradient": "Gradients",
    "hessian": "Hessians",
    "meat": "The gradient's variance",
    "moments": "Second moments",
    "means": "Means",
    "spreads": "Spreads",
    "gains": "Each term's curvature",
    "variances": "Each term's variance",
    "norms": "Rows by size",
    "residuals": "Rows by size of residual",
    "outcome": "Rows by outcome or signed residual",
}


def section(found: Findings) -> Section | None:
    if not found.is_private:
        return None
    privacy = found.record["privacy"]
    said = [*_guarantee(found, privacy), *_effects(found, privacy)]
    parts = {"said": said, "costs": _costs(privacy)}
    tables = [Table([], [], [" ".join(said)])]
    return Section("privacy", "Privacy", tables, "private.html", parts, [*said, *_how(privacy)])


def _guarantee(found: Findings, privacy: Json) -> Iterator[str]:
    honest, sites = privacy["honest_sites"], len(found.record["sites"])
    yield (
        "All that the coordinator saw of the sites' rows was differentially private for adding or "
        f"removing one patient, with ε = {privacy['epsilon']:g} and δ = {privacy['delta']:g}."
    )
    noise = (
        f"at least {honest} of the {sites} sites added their noise and kept their masks secret"
        if honest > 1
        else "a patient's own site added its noise"
    )
    yield (
        f"This assumes that {noise}, that a patient is one row at one site, that the codebook and "
        "any pool are public, and that no exact study uses the same patients."
    )
    if "roster" not in found.settings:
        yield (
            "This was a rehearsal: no site kept a budget, so each further fit adds to the cost, "
            "and the guarantee does not cover how the files were read and split into sites."
        )
    if found.settings.get("runtime") == "flower":
        yield "A Flower SuperLink can send its nodes any app, so its operator was trusted too."
    yield "The guarantee has had no outside review."


def _effects(found: Findings, privacy: Json) -> Iterator[str]:
    yield (
        f"The intervals include the noise, which is {privacy['noise_share']:.0%} of a typical "
        "fitted term's variance. The count of rows has noise with a standard deviation of "
        f"{privacy['rows_noise']:,.0f}. Rows with a gap or a bad cell were left out, uncounted."
    )
    if privacy["residual_cap"] is not None and found.model.family.loss_type.is_quadratic:
        yield (
            f"Residuals were cut at ±{digits.number(privacy['residual_cap'])}, which can bias the "
            "fit if the errors are skewed."
        )


def _how(privacy: Json) -> Iterator[str]:
    yield (
        "Each site gave less weight to rows with extreme covariates, so as to bound each row's "
        "part, and added discrete Gaussian noise from OpenDP; the releases cost "
        f"ρ = {privacy['rho']:.3g} in zero-concentrated differential privacy."
    )


def _costs(privacy: Json) -> Table:
    times = Counter(entry["release"] for entry in privacy["releases"])
    costs = dict.fromkeys(times, 0.0)
    for entry in privacy["releases"]:
        costs[entry["release"]] += entry["rho"]

    def row(label: str, count: int, cost: float, strong: bool = False) -> Row:
        share = f"{cost / (sum(costs.values()) or 1):.1%}"
        return Row(label, [str(count), f"{cost:.5f}", share], "", strong)

    ranked = sorted(costs, key=lambda name: -costs[name])
    rows = [row(_RELEASES.get(name, name), times[name], costs[name]) for name in ranked]
    total = row("All releases", times.total(), sum(costs.values()), strong=True)
    return Table(["Release", "Times", "Cost ρ", "Share"], [*rows, total])
