"""The terminal. Users' text stays text: no markup, and no control characters."""

from rich.console import Console

from dissd.support.literal import plain

__all__ = ["err", "out", "plain", "show_round"]

out = Console(markup=False, highlight=False, emoji=False)
err = Console(stderr=True, markup=False, highlight=False, emoji=False)


def show_round(number: int, purpose: str) -> None:
    """Progress goes to standard error, which leaves standard output to the result."""
    err.print(f"round {number:>2}  {plain(purpose)}", style="dim", soft_wrap=True)
