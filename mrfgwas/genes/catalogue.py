"""A set of genes, from a built-in table or a file."""

import logging
from collections.abc import Collection
from dataclasses import dataclass
from itertools import count
from pathlib import Path

import pandas as pd

from mrfgwas.errors import InputError, suggest
from mrfgwas.formats.contigs import SEX_AND_MITOCHONDRIAL, normalise_contig, plain_contig
from mrfgwas.formats.gene_files import read_genes
from mrfgwas.formats.text.table import name_key
from mrfgwas.genes.builds import CONTIG_LENGTHS, built_in_path
from mrfgwas.settings import BUILT_IN_GENES

logger = logging.getLogger(__name__)

_FEWEST_AUTOSOMES = 18  # the pig's; fewer suggest a file with only some chromosomes
_CODING_KEYS = ("proteincoding", "proteincodinggene", "genewithproteinproduct", "coding")


@dataclass(frozen=True)
class Genes:
    source: str  # the build's name, or the file's
    path: Path
    by_contig: dict[str, pd.DataFrame]  # START, END (1-based, included), GENE, GENE_ID, CODING

    @property
    def lengths(self) -> dict[str, int] | None:
        """The chromosomes' lengths, where the build is known."""
        return CONTIG_LENGTHS.get(self.source)

    def contig_for(self, name: str) -> str | None:
        """The key of `by_contig` that a variant's contig stands for."""
        plain = plain_contig(name)
        meanings = [plain, *_code_meanings(plain, self.by_contig)]
        if "XY" in meanings:  # PLINK's pseudo-autosomal variants have the positions of X
            meanings += ["X", *_code_meanings("X", self.by_contig)]
        return next((meaning for meaning in meanings if meaning in self.by_contig), None)


def load_genes(name_or_path: str | Path, encoding: str | None = None) -> Genes:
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
    biotypes = genes.pop("BIOTYPE")
    genes["CODING"] = biotypes.isin([b for b in set(biotypes) if name_key(b) in _CODING_KEYS])
    contigs = genes.pop("CHROM").map(plain_contig)
    logger.info(
        f"%s: {len(genes):,} genes, {genes['CODING'].sum():,} marked as protein-coding.",
        build or name,
    )
    return Genes(build or name, path, {str(c): rows for c, rows in genes.groupby(contigs)})


def _code_meanings(name: str, contigs: Collection[str]) -> list[str]:
    """PLINK numbers X, Y, XY and MT on from the last autosome: by default, the human one."""
    n_autosomes = next(n for n in count() if str(n + 1) not in contigs)
    human = normalise_contig(name)
    if "X" not in contigs:  # the genes may be the side that uses the codes
        codes = [code for code in contigs if normalise_contig(code) == human]
        return [] if "27" in contigs else [*codes, human]
    if human != name and "23" not in contigs:
        return [human]
    own = {str(n): contig for n, contig in enumerate(SEX_AND_MITOCHONDRIAL, n_autosomes + 1)}
    return [own[name]] if name in own and n_autosomes >= _FEWEST_AUTOSOMES else []
