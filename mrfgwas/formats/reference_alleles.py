"""Which allele of a variant is the reference. A1 and A2 do not say."""

import logging
from pathlib import Path

import numpy as np
import pandas as pd

from mrfgwas.errors import InputError
from mrfgwas.formats.contigs import normalise_contig, plain_contig
from mrfgwas.formats.fasta import read_sequences

logger = logging.getLogger(__name__)


def with_reference(variants: pd.DataFrame, fasta: Path | None) -> pd.DataFrame:
    """Fill REF and ALT from the REF column, else from `fasta`; else A2 is a PROVISIONAL REF."""
    ref, a1, a2 = (variants[name] for name in ("REF", "A1", "A2"))
    other = a1.where(a1 != ref, a2)
    known = ref.notna()
    sites = variants.assign(
        REF=ref.fillna(a2).fillna("."),
        ALT=variants["ALT"].fillna(other).fillna("."),
        PROVISIONAL=~known,
    )
    if fasta is not None:
        sites = _resolved(sites.reset_index(drop=True), fasta)
    if count := int(sites["PROVISIONAL"].sum()):
        remedy = "The genome cannot settle these." if fasta else "Give --fasta to settle it."
        logger.warning(
            f"The REF allele of {count:,} of {len(sites):,} variants is unknown, so it is "
            f"provisional and marked PR. VEP and SnpEff trust REF. {remedy}"
        )
    return sites


def _resolved(sites: pd.DataFrame, fasta: Path) -> pd.DataFrame:
    genome = _genome_at(sites, fasta)
    fits_ref, fits_alt = (
        np.array([g.startswith(a.upper()) for g, a in zip(genome, sites[n], strict=True)], bool)
        for n in ("REF", "ALT")
    )
    unknown = sites["PROVISIONAL"].to_numpy()
    # Both alleles of an indel can fit. The longer is then likelier, but stays provisional.
    longer_alt = (sites["ALT"].str.len() > sites["REF"].str.len()).to_numpy()
    swap = unknown & fits_alt & (~fits_ref | longer_alt)
    if count := int((~fits_ref & ~swap).sum()):
        logger.warning(
            f"{count:,} of {len(sites):,} variants do not match %s. Check the build and strand.",
            fasta,
        )
    return sites.assign(
        REF=sites["REF"].mask(swap, sites["ALT"]),
        ALT=sites["ALT"].mask(swap, sites["REF"]),
        PROVISIONAL=unknown & (fits_ref == fits_alt),
    )


def _genome_at(sites: pd.DataFrame, fasta: Path) -> list[str]:
    """The genome from each position on, as far as the longer allele reaches."""
    genome = [""] * len(sites)
    length = np.maximum(sites["REF"].str.len(), sites["ALT"].str.len()).tolist()
    pos = sites["POS"].tolist()
    waiting = sites.groupby(sites["CHROM"].map(plain_contig)).indices
    n_contigs = len(waiting)

    def contigs_for(name: str) -> list[str]:
        # A genome lists its own 23 before X, so a 23 that still waits is PLINK's code for X.
        plain = plain_contig(name)
        return [c for c in waiting if plain in (c, normalise_contig(c).replace("XY", "X"))]

    names = []
    for name, bases in read_sequences(fasta, lambda name: bool(contigs_for(name))):
        names.append(name)
        for contig in contigs_for(name):
            for row in waiting.pop(contig):
                start = pos[row] - 1
                genome[row] = bases[start : start + length[row]].decode("latin-1").upper()
        if not waiting:
            break
    if n_contigs and len(waiting) == n_contigs:
        raise InputError(
            f"no contig in common with the variants. The genome has {', '.join(names[:3])}; the "
            f"variants are on {', '.join(list(waiting)[:3])}. Give the genotypes' genome.",
            fasta,
        )
    return genome
