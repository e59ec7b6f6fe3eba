"""`export`: a table of variants in another program's format."""

import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from mrfgwas.cli.annotate import Autosomes, Encoding, TableArgument
from mrfgwas.errors import InputError


class Format(StrEnum):
    bed = "bed"
    vcf = "vcf"
    ids = "ids"


def export(
    table: TableArgument,
    form: Annotated[
        Format,
        typer.Option(
            "--format",
            case_sensitive=False,
            help="BED for bedtools, a sites VCF for VEP and SnpEff, or IDs for plink --extract.",
        ),
    ],
    fasta: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Reference genome, which names the contigs and settles REF."
        ),
    ] = None,
    encoding: Encoding = None,
    autosomes: Autosomes = None,
) -> None:
    """Write a table's variants as BED, VCF or IDs, to standard output.

    Example: mrfgwas export results/faces.credible.tsv --format vcf --fasta genome.fa > hits.vcf
    """
    from mrfgwas.formats.exports import bed_lines, id_lines, vcf_lines
    from mrfgwas.formats.variant_table import read_variant_table

    if fasta is not None and form == Format.ids:
        raise InputError("--fasta applies only to --format vcf and bed. Leave it out.")
    needed = ["ID"] if form == Format.ids else ["CHROM", "POS"]
    variants = read_variant_table(table, needed, encoding)
    if form == Format.ids:
        sys.stdout.writelines(id_lines(variants))
    else:
        write = vcf_lines if form == Format.vcf else bed_lines
        sys.stdout.writelines(write(variants, fasta, autosomes))
