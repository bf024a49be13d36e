"""The `bestqos` command: its subcommands, and the one place where an error becomes a message."""

import io
import os
import sys
from pathlib import Path
from typing import Annotated

import typer

from bestqosd import __version__
from bestqosd.cli import lab, operate, show
from bestqosd.cli.classify import classify
from bestqosd.cli.doctor import doctor
from bestqosd.cli.output import warn
from bestqosd.cli.paths import paths
from bestqosd.cli.sim import sim
from bestqosd.control import DEFAULT_SOCKET
from bestqosd.errors import BestqosError

_RUNNING, _OFFLINE = "A running router", "Planning and labs"

app = typer.Typer(
    name="bestqos",
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _version(asked: bool) -> None:
    if asked:
        print(f"bestqos {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    context: typer.Context,
    socket: Annotated[
        Path, typer.Option("--socket", "-s", envvar="BESTQOS_SOCKET", help="The daemon's control socket.")
    ] = DEFAULT_SOCKET,
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Inspect and operate bestqosd, plan paths, and run labs and simulations."""
    context.obj = socket


app.add_typer(show.app, name="show", rich_help_panel=_RUNNING)
for command in (
    operate.explain,
    operate.trace,
    operate.monitor,
    operate.reload,
    operate.drain,
    operate.undrain,
):
    app.command(rich_help_panel=_RUNNING)(command)
app.add_typer(lab.app, name="lab", rich_help_panel=_OFFLINE)
for tool in (paths, classify, sim, doctor):
    app.command(rich_help_panel=_OFFLINE)(tool)


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        try:
            app()
        finally:
            sys.stdout.flush()
    except BestqosError as error:
        warn(str(error))
        sys.exit(1)
    except BrokenPipeError:
        _discard_output()
        sys.exit(141)
    except OSError as error:
        _discard_output()
        warn(f"{error.filename}: {error.strerror}" if error.filename else error.strerror or str(error))
        sys.exit(1)


def _discard_output() -> None:
    """Otherwise Python would try to flush the failed output again at exit, and print a second error."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
