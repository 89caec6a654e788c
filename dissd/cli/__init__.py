"""The command line. Commands import the heavy libraries only when they run."""

import io
import os
import signal
import sys
import warnings
from typing import Annotated, NoReturn

import typer

from dissd import __version__
from dissd.cli.commands import Commands
from dissd.protocol.version import VERSION
from dissd.support.errors import DissdError, FitWarning
from dissd.support.progress import show_long_work

_INTERRUPTED = 130

app = typer.Typer(
    cls=Commands,
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"dissd {__version__} (protocol version {VERSION})")
        raise typer.Exit


@app.callback()
def _common(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """One sparse regression with confidence intervals across hospitals, from sums alone."""


def main() -> None:
    """Run a command. A failure ends in one message and its exit status."""
    warnings.simplefilter("ignore", FitWarning)
    if isinstance(sys.stdout, io.TextIOWrapper):  # A terminal may lack a name's letters.
        sys.stdout.reconfigure(errors="backslashreplace")
    show_long_work()
    # Unwinding on SIGTERM, as on Ctrl-C, lets a runtime end the processes that it started.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        app(prog_name="dissd")
    except DissdError as error:
        _fail(str(error), error.exit_status)
    except MemoryError:
        _fail("there is not enough memory for this problem; use fewer columns or rows", 2)
    except KeyboardInterrupt:
        _fail("interrupted", _INTERRUPTED)
    except Exception as error:
        if os.environ.get("DISSD_DEBUG"):
            raise
        _fail(f"a fault in dissd ({error!r}); set DISSD_DEBUG=1 for details, and report it", 1)


def _fail(message: str, status: int) -> NoReturn:
    from dissd.support.console import err, plain

    err.print(f"error: {plain(message)}", soft_wrap=True)
    sys.exit(status)
