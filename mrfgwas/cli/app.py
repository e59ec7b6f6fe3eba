"""The `mrfgwas` command: its subcommands and exit codes."""

import os
import sys
from collections.abc import Sequence
from functools import wraps
from typing import Annotated, Any

import typer

from mrfgwas.cli import annotate, cluster, console, export, pca, results, run, simulate, study
from mrfgwas.cli.options import Command
from mrfgwas.errors import InputError
from mrfgwas.version import __version__

_COMMANDS: dict[str, list[Any]] = {
    "Screen a cohort": [run.run, run.demo, run.qc],
    "Use the results": [results.select, annotate.annotate, export.export, results.report],
    "Spread a run over a cluster": [cluster.plan, cluster.task, cluster.merge, cluster.submit],
    "Shapes and simulations": [pca.pca, simulate.simulate, study.study],
}


def main() -> None:
    # BLAS runs on one thread here, but on import it would start one for every core of the node.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    sys.exit(execute(sys.argv[1:]))


def execute(arguments: Sequence[str]) -> int:
    """Run one command line: 0 is success, 2 bad input or usage, 1 anything else."""
    try:
        with console.showing_log():
            _build_app()(list(arguments) or ["--help"], prog_name="mrfgwas")
    except SystemExit as stop:
        return int(stop.code or 0)
    except InputError as error:
        console.say(f"Error: {error}", "red")
        return 2
    except OSError as error:
        console.say(f"Error: {error}", "red")
        return 1
    except MemoryError:
        console.say("Error: out of memory. Ask for more, or use fewer --threads.", "red")
        return 1
    return 0


def _build_app() -> typer.Typer:
    app = typer.Typer(
        add_completion=False,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(_program)
    for panel, commands in _COMMANDS.items():
        for command in commands:
            app.command(rich_help_panel=panel)(_quiet_on_closed_pipe(command))
    return app


def _print_version(asked: bool) -> None:
    if asked:
        print(f"mrfgwas {__version__}")
        raise typer.Exit


def _program(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Screen a genome for variants that move many traits at once, with a random forest.

    Start with: mrfgwas demo
    """


def _quiet_on_closed_pipe(command: Command) -> Command:
    @wraps(command)
    def call(**arguments: Any) -> None:
        try:
            command(**arguments)
            sys.stdout.flush()
        except BrokenPipeError:
            console.discard(sys.stdout)  # the reader has all it wanted

    return call
