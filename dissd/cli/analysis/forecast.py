"""`dissd forecast`."""

import json
from typing import Annotated, Any

import typer

from dissd.cli.options.output import AsJson
from dissd.support.errors import InputError

_NOT_WORTH_IT = 2.0


def _count(text: str) -> Any:
    return typer.Option(min=1, max=10**9, metavar="N", help=text)


def command(
    rows: Annotated[int, _count("The complete rows of all sites together.")],
    terms: Annotated[int, _count("The model's terms. A factor has one for each level but one.")],
    sites: Annotated[int, _count("The number of sites.")],
    private: Annotated[
        list[float] | None, typer.Option(metavar="EPSILON", help="Repeatable (1, 3 and 8).")
    ] = None,
    loss: Annotated[str, typer.Option(help="linear (default), huber or logistic.")] = "linear",
    events: Annotated[int | None, _count("With the logistic loss: rows with the event.")] = None,
    select: Annotated[str, typer.Option(help="sparse, all or auto (default).")] = "auto",
    honest_sites: Annotated[int | None, _count("Default: two thirds.")] = None,
    privacy_delta: Annotated[float, typer.Option(help="The guarantee's δ (1e-6).")] = 1e-6,
    as_json: AsJson = False,
) -> None:
    """Show how much wider --private will make the intervals, before anything is spent."""
    from dataclasses import replace

    from dissd.protocol import private_options
    from dissd.protocol.limits import LEAST_SITES
    from dissd.protocol.options import Options
    from dissd.strategy.methods.private.forecast import Forecast
    from dissd.strategy.methods.private.method import private_selection

    honest = private_options.honest_sites(honest_sites, sites, masked=sites >= LEAST_SITES)
    lines = []
    for epsilon in private or (1, 3, 8):
        options = Options(loss=loss, select=select, private=epsilon, privacy_delta=privacy_delta)
        if options.family.loss_type.has_link != (events is not None) or (events or 0) >= rows:
            raise InputError("give --events, fewer than --rows, with --loss logistic and only then")
        options = replace(options, select=private_selection(options, terms))
        forecast = Forecast(options, rows, terms, sites / honest, (events or 0) / rows)
        lines.append({"epsilon": epsilon, "width": forecast.fitted_width()})
        if options.select == "sparse":
            lines[-1]["screened_width"] = forecast.screened_width()
    if as_json:
        print(json.dumps({"format": 1, "honest_sites": honest, "forecasts": lines}))
        return
    print(f"Width as a multiple of the exact fit's, with {honest} of {sites} sites honest:")
    for line in lines:
        others = f", and {w:.2f} outside the model" if (w := line.get("screened_width")) else ""
        verdict = "; expect worse, or no answer" if line["width"] > _NOT_WORTH_IT else ""
        print(f"  ε = {line['epsilon']:<5g} {line['width']:.2f}{others}{verdict}")
    print("This is for normal covariates and errors. Rare levels and long tails widen more.")
