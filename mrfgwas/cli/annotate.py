"""`annotate`: genes for any table of variants."""

from pathlib import Path
from typing import Annotated

import typer

from mrfgwas.cli import console

TableArgument = Annotated[
    Path, typer.Argument(metavar="FILE", help="A table of variants; - reads standard input.")
]
Encoding = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="Encoding of files that are not Unicode, such as cp1252."),
]
Autosomes = Annotated[
    int | None,
    typer.Option(
        metavar="N",
        min=1,
        help="Number of autosomes, where CHROM has PLINK's codes for X, Y and MT.",
    ),
]

_MOST_COLUMNS_ON_SCREEN = 6


def annotate(
    table: TableArgument,
    genes: Annotated[
        str,
        typer.Option(
            metavar="FILE|BUILD", help="Gene file, or a built-in table: GRCh37, GRCh38, GRCm38."
        ),
    ],
    encoding: Encoding = None,
    autosomes: Autosomes = None,
) -> None:
    """Add the nearest gene to any table with CHROM and POS columns.

    Example: mrfgwas annotate hits.tsv --genes GRCh38 > annotated.tsv
    """
    from mrfgwas.genes.annotate import annotate_table

    frame = annotate_table(table, genes, encoding, autosomes)
    shown = [*frame.columns[:_MOST_COLUMNS_ON_SCREEN], "GENE", "GENE_DIST"]
    console.print_result(frame, list(dict.fromkeys(shown)))
