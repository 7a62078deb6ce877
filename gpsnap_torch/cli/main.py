"""The `gpsnap` command. Each command imports what it needs when it runs, so the quick ones never load torch."""

import atexit
import gc
import sys
from typing import Annotated

import typer

from gpsnap_torch import __version__
from gpsnap_torch.cli import auto, export, learn, logs, results, simulate, trials
from gpsnap_torch.cli.output import say
from gpsnap_torch.errors import InputError

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
app.command()(learn.learn)
for running in (simulate.run, trials.init, trials.ask, trials.tell, auto.auto, trials.status, trials.undo):
    app.command()(running)
app.command(context_settings={"ignore_unknown_options": True})(results.predict)  # −0.3 is a position, not an option
for reading in (export.export, results.report, logs.inspect, logs.identify):
    app.command()(reading)


def _print_version(wanted: bool) -> None:
    if wanted:
        say(f"gpsnap_torch {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Learn position-dependent snap feedforward, in simulation or on a machine."""


def main(arguments: list[str] | None = None) -> None:
    """Run a command, and turn a user's mistake into one message and exit status 1."""
    if arguments is None:  # a process of our own, in which sweeping the objects of imports would take a second
        gc.set_threshold(200_000)
        atexit.register(gc.freeze)
    try:
        app(arguments, prog_name="gpsnap")
    except (InputError, OSError) as error:
        cause = f"{error.filename}: {error.strerror}." if isinstance(error, OSError) and error.filename else error
        say(f"gpsnap: {cause}", error=True)
        sys.exit(1)
