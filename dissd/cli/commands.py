"""The list of commands. Each is imported only when it is used, which keeps `--help` quick."""

import importlib
from collections import defaultdict

import click
import typer
from typer.core import TyperCommand, TyperGroup
from typer.utils import get_params_from_function

# A command's module is `dissd.cli.FOLDER.NAME`, and holds `command`.
_FOLDERS = {"Analysis": "analysis", "The coordinator": "coordinator", "A hospital": "hospital"}
SECTIONS = {
    "Analysis": {
        "demo": "Run a study that needs no files.",
        "fit": "Fit one regression to several sites' files.",
        "describe": "Make a paper's Table 1 from sums.",
        "compare": "Compare two treatments by propensity weights.",
        "predict": "Apply a result to new rows.",
        "validate": "Judge a stored model at other sites.",
        "check": "Report what is missing, out of range or unmatched at each site.",
        "codebook": "Draft a codebook from files.",
        "forecast": "Show how much wider --private will make the intervals.",
        "reproduce": "Rerun the paper's tables and figures.",
    },
    "The coordinator": {
        "invite": "Set up or change a study, and write the file for the sites.",
        "status": "Show who is connected and ready.",
        "serve": "Coordinate a study across hospitals.",
        "scaffold": "Lay out a rehearsal of a study on this machine.",
        "certificates": "Make the coordinator's TLS certificates.",
        "roster": "Write or show the list of a study's public keys.",
    },
    "A hospital": {
        "extract": "Turn long tables, such as OMOP's, into one row for each patient.",
        "enrol": "Set up a site, and write the file for the coordinator.",
        "accept": "Take in the coordinator's invitation.",
        "join": "Take part in a study, or see what it would send.",
        "keygen": "Make a signing key.",
        "audit": "Verify, summarise or rotate the audit log.",
        "approve": "Accept a changed roster, or approve a study.",
        "reset": "Renew the budget of exchanges.",
        "recover": "Rebuild a damaged ledger or audit log.",
    },
}


class Commands(TyperGroup):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return [name for section in SECTIONS.values() for name in section]

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        section = next((title for title in SECTIONS if cmd_name in SECTIONS[title]), None)
        if section is None:
            return None
        single = typer.Typer(add_completion=False, rich_markup_mode=None)
        module = importlib.import_module(f"dissd.cli.{_FOLDERS[section]}.{cmd_name}")
        single.command(cmd_name, cls=_Sectioned)(module.command)
        command = typer.main.get_command(single)
        declared = get_params_from_function(module.command)
        for parameter in command.params:  # Some releases of click drop an argument's help.
            vars(parameter)["help"] = getattr(declared[str(parameter.name)].default, "help", None)
        return command

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for title, commands in SECTIONS.items():
            with formatter.section(title):
                formatter.write_dl(list(commands.items()))
        _write_parameters(self, ctx, formatter)


class _Sectioned(TyperCommand):
    def format_arguments(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """They are among the sections."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        _write_parameters(self, ctx, formatter)


def _write_parameters(
    command: click.Command, ctx: click.Context, formatter: click.HelpFormatter
) -> None:
    """Plain help in sections. Typer's own sections need rich, which triples the start-up time."""
    sections = defaultdict(list)
    for parameter in command.get_params(ctx):
        if not isinstance(parameter, click.Option):
            sections["Arguments"].append(
                (parameter.make_metavar(ctx), vars(parameter)["help"] or "")
            )
        elif record := click.Option.get_help_record(parameter, ctx):
            title = getattr(parameter, "rich_help_panel", None) or "Options"
            sections[title].append((record[0].removeprefix(" / "), record[1]))
    for title, records in sections.items():
        with formatter.section(title):
            formatter.write_dl(records)
