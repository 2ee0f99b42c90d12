"""The `wuc` command."""

import gc
import os
import signal
import sys
from collections.abc import Iterable
from importlib import import_module
from types import FrameType
from typing import Annotated

import typer

from wuc_cli.cli.declaring import Commands, register
from wuc_cli.threads import BLAS_VARIABLES
from wuc_cli.version import __version__

# Each command's module is named after it, and has a function of the same name.
COMMANDS = {
    "demo": "Start here",
    "inspect": "One subject",
    "glm": "One subject",
    "rdm": "One subject",
    "searchlight": "One subject",
    "model": "Models",
    "compare": "Models",
    "fit": "Models",
    "group": "Groups",
    "group-maps": "Groups",
    "plot": "Groups",
    "bids": "Groups",
    "simulate": "Planning",
    "power": "Planning",
}


def _print_version(asked: bool) -> None:
    if asked:
        typer.echo(f"wuc {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Representational similarity analysis of fMRI, with the whitened unbiased cosine (WUC).

    An RDM, or representational dissimilarity matrix, holds the distance between the activity
    patterns of each two conditions. A model is an RDM that a theory predicts. The WUC says how
    well the two agree.
    """


def build_app(names: Iterable[str] = COMMANDS) -> typer.Typer:
    app = typer.Typer(
        name="wuc",
        cls=Commands,
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode="rich",
        context_settings={"help_option_names": ["-h", "--help"]},
        epilog="Example: wuc demo",
    )
    app.callback()(_root)
    for name in names:
        identifier = name.replace("-", "_")
        module = import_module(f"wuc_cli.cli.commands.{identifier}")
        register(app, name, getattr(module, identifier), COMMANDS[name], module.EXAMPLE)
    return app


def _terminate(number: int, _: FrameType | None) -> None:
    """Unwind, so that unfinished outputs are removed."""
    raise SystemExit(128 + number)


def main() -> None:
    os.environ.update(dict.fromkeys(BLAS_VARIABLES, "1"))  # before any library starts its threads
    signal.signal(signal.SIGTERM, _terminate)
    # Building only the command that is asked for saves time on each of a Makefile's many calls.
    # The demo calls the others.
    asked = [name for name in sys.argv[1:2] if name in COMMANDS and name != "demo"]
    # Libraries make objects by the hundred thousand that live to the end; sweeping them, on import
    # and again on exit, would take a quarter of a short command's time.
    gc.set_threshold(250_000)
    try:
        build_app(asked or COMMANDS)(prog_name="wuc")
    finally:
        gc.freeze()
