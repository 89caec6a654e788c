"""Who is connected and ready. It opens no run at a site, and spends none of its budget."""

import time
from collections.abc import Mapping

from flwr.serverapp import Grid

from dissd import __version__
from dissd.strategy.driver.handshake import Handshake
from dissd.support.types import Json
from dissd.transport.grid import pause
from dissd.transport.identity.roster import Credentials


def call_the_roll(
    grid: Grid, credentials: Credentials, study: str, seconds: float, needed: int
) -> list[Json]:
    """A line for each site. `study` is the digest by which a site knows what it has approved."""
    handshake = Handshake(credentials, "", {}, patient=True, words={"study": study})
    names, deadline = sorted(credentials.roster.sites), time.monotonic() + seconds
    while len(handshake.facts) < len(names) and time.monotonic() < deadline:
        handshake.poll(grid)
        pause(grid)
    return [_line(name, handshake.facts.get(name), handshake.refusals, needed) for name in names]


def why_absent(name: str, refusals: Mapping[str, str]) -> str:
    """`refusals` has, under no name, the reason for a connection that gave none."""
    if name in refusals:
        return f"it was refused, as {refusals[name]}"
    if "" in refusals:
        return (
            f"it has not proved its key, and a nameless connection was refused, as {refusals['']}"
        )
    return "it has not dialled in"


def _line(name: str, facts: Json | None, refusals: Mapping[str, str], needed: int) -> Json:
    if facts is None:
        obstacle = why_absent(name, refusals)
    elif facts.get("release") != __version__:
        obstacle = f"it runs dissd {facts.get('release')}, not {__version__}"
    elif facts.get("awaits_approval"):
        obstacle = "its owner has yet to run `dissd approve --study` (policy.approval)"
    elif not facts.get("budget_left"):
        obstacle = "its budget is spent, until its owner runs `dissd reset` (policy.budget)"
    elif type(left := facts["budget_left"]) is int and left < needed:
        obstacle = f"a new run needs {needed} exchanges or more, and it has {left} (policy.budget)"
    elif facts.get("epsilon_left") == 0:
        obstacle = "its privacy budget is spent, and nothing renews it (policy.privacy)"
    else:
        obstacle = None
    return {
        "name": name,
        "connected": facts is not None,
        "ready": obstacle is None,
        "budget_left": facts and facts.get("budget_left"),
        **({"epsilon_left": facts["epsilon_left"]} if facts and "epsilon_left" in facts else {}),
        "obstacle": obstacle,
    }
