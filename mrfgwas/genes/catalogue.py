"""A set of genes, from a built-in table or a file."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from mrfgwas.errors import InputError, suggest
from mrfgwas.formats.chromosome_set import match_contigs
from mrfgwas.formats.contigs import plain_contig
from mrfgwas.formats.gene_files import read_genes
from mrfgwas.formats.text.table import name_key
from mrfgwas.genes.builds import CONTIG_LENGTHS, built_in_path
from mrfgwas.settings import BUILT_IN_GENES

logger = logging.getLogger(__name__)

_CODING_KEYS = ("proteincoding", "proteincodinggene", "genewithproteinproduct", "coding")


@dataclass(frozen=True)
class Genes:
    source: str  # the build's name, or the file's
    path: Path
    by_contig: dict[str, pd.DataFrame]  # START, END (1-based, included), GENE, GENE_ID, CODING
    aliases: dict[str, str]  # other plain names that the file gives to keys of `by_contig`
    autosomes: int | None  # as the user gave it

    @property
    def lengths(self) -> dict[str, int] | None:
        """The chromosomes' lengths, where the build is known."""
        return CONTIG_LENGTHS.get(self.source)

    def contigs_for(self, names: Iterable[str]) -> dict[str, str | None]:
        """The key of `by_contig` that each of the variants' contigs stands for."""
        keys = self.aliases | {contig: contig for contig in self.by_contig}
        matches = match_contigs(names, keys, self.autosomes)
        return {name: match and keys[match] for name, match in matches.items()}


def load_genes(
    name_or_path: str | Path, encoding: str | None = None, autosomes: int | None = None
) -> Genes:
    name = str(name_or_path)
    build = BUILT_IN_GENES.get(name.lower())
    path = built_in_path(build) if build else Path(name)
    if not path.exists():
        raise InputError(
            f"no such gene file, nor a built-in table ({', '.join(CONTIG_LENGTHS)})."
            + suggest(path.name, CONTIG_LENGTHS),
            path,
        )
    genes = read_genes(path, encoding)
    other_names = genes.attrs.pop("aliases")
    biotypes = genes.pop("BIOTYPE")
    genes["CODING"] = biotypes.isin([b for b in set(biotypes) if name_key(b) in _CODING_KEYS])
    contigs = genes.pop("CHROM").map(plain_contig)
    logger.info(
        f"%s: {len(genes):,} genes, {genes['CODING'].sum():,} marked as protein-coding.",
        build or name,
    )
    by_contig = {str(contig): rows for contig, rows in genes.groupby(contigs)}
    aliases = {plain_contig(a): plain_contig(contig) for a, contig in other_names.items()}
    aliases = {alias: contig for alias, contig in aliases.items() if contig in by_contig}
    return Genes(build or name, path, by_contig, aliases, autosomes)
