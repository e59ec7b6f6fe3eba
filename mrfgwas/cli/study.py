"""`study`."""

from typing import Annotated, Any

import typer

from mrfgwas.cli import console
from mrfgwas.cli.options import with_some_options

_ON_SCREEN = ["METHOD", "REPLICATES", "S", "S_SD", "PA", "T", "PAPER_S", "PAPER_PA"]


@with_some_options("out", "seed", "threads")
def study(
    name: Annotated[
        str, typer.Argument(metavar="1|1-snps|2|3|theorem", help="Which of the paper's studies.")
    ],
    given: dict[str, Any],
    replicates: Annotated[
        int | None,
        typer.Option(
            min=1,
            max=100_000,
            metavar="N",
            help="Simulated data sets.",
            show_default="as the paper",
        ),
    ] = None,
    methods: Annotated[
        str,
        typer.Option(metavar="NAMES", help="Run only these, such as cca,paper,default."),
    ] = "",
    sc_exponent: Annotated[
        float, typer.Option(metavar="A", help="SC-SIS uses the kernel exp(-distance^A).")
    ] = 1.0,
    redo: Annotated[
        bool, typer.Option("--redo", help="Run the methods again, though results are saved.")
    ] = False,
) -> None:
    """Compare the forest with seven other methods on simulated data, as the paper does.

    The same command resumes, and can add methods or replicates. Examples:

    mrfgwas study 1 --replicates 10 --out study1

    mrfgwas study 3 --methods lasso+paper,lasso+default --out study3
    """
    from mrfgwas.compute.parallel import use_threads
    from mrfgwas.execution.budget import resolve_budget
    from mrfgwas.formats.config import resolve_settings
    from mrfgwas.simulation.studies import run_study

    settings = resolve_settings(None, {"out": f"study-{name}"} | given)
    chosen = methods.lower().replace(",", " ").split()
    with use_threads(resolve_budget(settings.threads, None).threads):
        summary = run_study(
            name, settings.out, settings.seed, replicates, chosen, sc_exponent, redo
        )
    console.print_result(summary, _ON_SCREEN if "S" in summary else None)
