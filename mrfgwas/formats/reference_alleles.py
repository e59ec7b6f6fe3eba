"""What the reference genome calls a variant's contig, and which of its alleles it holds."""

import logging
import re
from pathlib import Path

import numpy as np
import pandas as pd

from mrfgwas.errors import InputError, first_few
from mrfgwas.formats.chromosome_set import ChromosomeSet, from_names, match_contigs
from mrfgwas.formats.contigs import SEX_AND_MITOCHONDRIAL, number_of, plain_contig
from mrfgwas.formats.fasta import chromosome_in, read_sequences

logger = logging.getLogger(__name__)


def with_contig_names(
    sites: pd.DataFrame, fasta: Path | None, autosomes: int | None
) -> pd.DataFrame:
    if fasta is None:
        return _without_genome(sites, autosomes)
    return sites.assign(CHROM=_look_up(sites, [0] * len(sites), fasta, autosomes)[0])


def with_reference(
    variants: pd.DataFrame, fasta: Path | None, autosomes: int | None
) -> pd.DataFrame:
    """Fill REF and ALT from the REF column, else from `fasta`; else A2 is a PROVISIONAL REF."""
    ref, a1, a2 = (variants[name] for name in ("REF", "A1", "A2"))
    other = a1.where(a1 != ref, a2)
    known = ref.notna()
    sites = variants.assign(
        REF=ref.fillna(a2).fillna("."),
        ALT=variants["ALT"].fillna(other).fillna("."),
        PROVISIONAL=~known,
    )
    if fasta is None:
        sites = _without_genome(sites, autosomes)
    else:
        sites = _resolved(sites.reset_index(drop=True), fasta, autosomes)
    if count := int(sites["PROVISIONAL"].sum()):
        remedy = "The genome cannot settle these." if fasta else "Give --fasta to settle it."
        logger.warning(
            f"The REF allele of {count:,} of {len(sites):,} variants is unknown, so it is "
            f"provisional and marked PR. VEP and SnpEff trust REF. {remedy}"
        )
    return sites


def _without_genome(sites: pd.DataFrame, autosomes: int | None) -> pd.DataFrame:
    """Names stay as written, but for "1.0", and for codes that `autosomes` explains."""
    names = {name: re.sub(r"^(\d+)\.0+$", r"\1", name) for name in sites["CHROM"].unique()}
    if autosomes:
        codes = ChromosomeSet(autosomes).codes_among(names)
        names = {a: codes.get(plain_contig(a), b).replace("XY", "X") for a, b in names.items()}
    elif codes := from_names(names).codes_among(names):
        logger.warning(
            "If CHROM holds PLINK's codes (%s), other programs will not match them to the genome. "
            "Give --fasta or --autosomes to write its names.",
            ", ".join(f"{code} for {name}" for code, name in codes.items()),
        )
    return sites.assign(CHROM=sites["CHROM"].map(names))


def _resolved(sites: pd.DataFrame, fasta: Path, autosomes: int | None) -> pd.DataFrame:
    lengths = np.maximum(sites["REF"].str.len(), sites["ALT"].str.len()).tolist()
    contigs, genome = _look_up(sites, lengths, fasta, autosomes)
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
        CHROM=contigs,
        REF=sites["REF"].mask(swap, sites["ALT"]),
        ALT=sites["ALT"].mask(swap, sites["REF"]),
        PROVISIONAL=unknown & (fits_ref == fits_alt),
    )


def _look_up(
    sites: pd.DataFrame, lengths: list[int], fasta: Path, autosomes: int | None
) -> tuple[list[str], list[str]]:
    """The genome's name for each site's contig, and its bases from each position on.

    Only the end of the file shows whether 23 is X, so bases are kept for each possible match.
    """
    rows_of = sites.groupby(sites["CHROM"].map(plain_contig)).indices
    special = [str(c) for c in rows_of if number_of(str(c)) or c in SEX_AND_MITOCHONDRIAL]
    starts = (sites["POS"] - 1).tolist()
    names: dict[str, str] = {}  # by plain name
    found: dict[tuple[str, str], list[str]] = {}

    def plain_names(title: str) -> list[str]:
        return [plain_contig(name) for name in (*title.split()[:1], chromosome_in(title)) if name]

    def may_match(plain: str) -> list[str]:
        if plain in SEX_AND_MITOCHONDRIAL:
            return special
        coded = [c for c in special if c in SEX_AND_MITOCHONDRIAL] if number_of(plain) else []
        return [plain] * (plain in rows_of) + coded

    for title, bases in read_sequences(fasta, lambda t: any(map(may_match, plain_names(t)))):
        for plain in (name for name in plain_names(title) if name not in names):
            names[plain] = title.split()[0]
            for contig in may_match(plain):
                spans = (slice(starts[r], starts[r] + lengths[r]) for r in rows_of[contig])
                found[contig, plain] = [bases[span].decode("latin-1").upper() for span in spans]
        if names.keys() >= rows_of.keys():
            break
    matches = match_contigs(map(str, rows_of), names, autosomes)
    if matches and not any(matches.values()):
        theirs, ours = (first_few(list(some), 3) for some in (names.values(), matches))
        raise InputError(
            f"no contig in common with the variants. The genome has {theirs}; the variants are on "
            f"{ours}. Give the genotypes' genome.",
            fasta,
        )
    if absent := [contig for contig, match in matches.items() if not match]:
        logger.warning("%s has no contig %s.", fasta, first_few(absent))
    contigs, genome = sites["CHROM"].tolist(), [""] * len(sites)
    for contig, match in matches.items():
        for row, text in zip(rows_of[contig], found[contig, match], strict=True) if match else ():
            contigs[row], genome[row] = names[str(match)], text
    return contigs, genome
