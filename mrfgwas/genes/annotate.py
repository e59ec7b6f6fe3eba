"""Gene columns for any table of variants."""

from pathlib import Path

import pandas as pd

from mrfgwas.formats.variant_table import read_variant_table
from mrfgwas.genes.catalogue import load_genes
from mrfgwas.genes.nearest import check_fit, nearest_genes


def annotate_table(
    path: Path, gene_source: str, encoding: str | None, autosomes: int | None = None
) -> pd.DataFrame:
    """The table's cells as they were, with GENE, GENE_ID and GENE_DIST added or replaced."""
    genes = load_genes(gene_source, encoding, autosomes)
    table = read_variant_table(path, ["CHROM", "POS"], encoding, whole=True)
    chrom, pos = table.variants["CHROM"], table.variants["POS"]
    check_fit(genes, chrom, pos)
    return table.cells.assign(**nearest_genes(genes, chrom, pos))
