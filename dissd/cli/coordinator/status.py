"""`dissd status`."""

import json
from typing import Annotated

import typer

from dissd.cli.coordinator.serve import StudyPath
from dissd.support.console import out, plain
from dissd.support.errors import FederationError
from dissd.support.wording import counted, listed


def command(
    study_file: StudyPath,
    wait: Annotated[
        float, typer.Option(min=0, metavar="SECONDS", help="How long the sites have to dial (15).")
    ] = 15.0,
    as_json: Annotated[bool, typer.Option("--json", help="Print it as JSON.")] = False,
) -> None:
    """Show who is connected and ready, without spending any budget."""
    from dissd.server.serve import status
    from dissd.server.study_file import load_study_file

    found = status(load_study_file(study_file), wait)
    sites, lines = found["sites"], []
    if running := found["running"]:
        lines.append(f"Study '{running['study']}' is running, in round {running['round']}.")
    width = max(len(site["name"]) for site in sites)
    for site in sites:
        state = "ready" if site["ready"] else "connected" if site["connected"] else "absent"
        left = site["budget_left"]
        detail = site["obstacle"] or (
            f"{counted(left, 'exchange')} left" if type(left) is int else ""
        )
        if site["ready"] and type(epsilon := site.get("epsilon_left")) is float:
            detail += f", and a privacy budget of ε = {epsilon:g}"
        lines.append(f"{site['name']:<{width}}  {state:<9}  {detail}".rstrip())
    if as_json:
        print(json.dumps(found))
    else:
        out.print("\n".join(map(plain, lines)), soft_wrap=True)
    if waiting := [site["name"] for site in sites if not site["ready"]]:
        raise FederationError(f"not ready: {listed('site', waiting, 30)}")
