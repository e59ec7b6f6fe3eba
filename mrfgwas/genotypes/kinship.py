"""How samples are related, as the eigenvectors of PLINK's relationship matrix.

Up to `MOST_DENSE` samples, the matrix is held whole, and once more without each chromosome. A
larger cohort is split into families, between which relationships count as zero.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import linalg, sparse

from mrfgwas.compute.arrays import Flags, Floats, Ints
from mrfgwas.compute.parallel import spans, thread_map
from mrfgwas.compute.progress import track
from mrfgwas.genotypes.components import standardised_coding
from mrfgwas.genotypes.matrix import PackedGenotypes
from mrfgwas.genotypes.products import expand, multiply

log = logging.getLogger(__name__)

MOST_DENSE = 6000
MOST_VARIANTS = 50_000  # more hardly change the matrix
MOST_FOLDS = 32  # beyond this, small contigs are left out together
SEARCH_VARIANTS = 5000  # enough to find most relatives of the third degree
LARGEST_FAMILY = 2000

_VALUES_AT_ONCE = 2**22
_SAMPLES_AT_ONCE = 1024
_FEW_COLUMNS = 5  # quicker one at a time, since BLAS first copies the matrix for a full product
_LEAST_RELATIONSHIP = 0.05
_LEAST_SCORE = 5.5  # standard deviations: by chance, one pair in 50 million
_MOST_RELATIVES = 200  # of one sample within one block of others


@dataclass(frozen=True)
class Spectrum:
    """A relationship matrix, `vectors.T @ diag(values) @ vectors`."""

    values: Floats  # falling, where the matrix is dense
    vectors: Floats | sparse.csr_array  # (len(values), n_samples): orthonormal rows

    @classmethod
    def unrelated(cls, n_samples: int) -> Self:
        return cls(np.ones(n_samples), sparse.eye_array(n_samples, format="csr"))

    @classmethod
    def of_matrix(cls, matrix: Floats, basis: Floats) -> Self:
        """Decompose what the orthonormal covariates leave of `matrix`, scaled to a mean of 1."""
        basis = basis.astype(np.float32)
        across = matrix @ basis
        # This projects the covariates out, and gives their own directions an eigenvalue of -1.
        across -= basis @ (basis.T @ across - np.eye(basis.shape[1], dtype=np.float32)) / 2
        projected = matrix - np.hstack([across, basis]) @ np.hstack([basis, across]).T
        values, vectors = linalg.eigh(projected, overwrite_a=True, check_finite=False, driver="evd")
        kept = slice(None, basis.shape[1] - 1, -1)
        values = np.maximum(values[kept].astype(np.float64), 0)
        return cls(values / (values.mean() or 1), np.ascontiguousarray(vectors.T[kept]))

    @property
    def is_dense(self) -> bool:
        return isinstance(self.vectors, np.ndarray)

    def rotate(self, columns: Floats) -> Floats:
        return self._times(self.vectors, columns)

    def unrotate(self, rows: Floats) -> Floats:
        return self._times(self.vectors.T, rows)

    def _times(self, matrix: Floats | sparse.sparray, columns: Floats) -> Floats:
        columns = columns.astype(matrix.dtype)
        if self.is_dense and 0 < columns.shape[1] <= _FEW_COLUMNS:
            return np.array([matrix @ column.copy() for column in columns.T], np.float64).T
        return np.asarray(matrix @ columns, np.float64)


@dataclass(frozen=True)
class Kinship:
    spectra: tuple[Spectrum, ...]  # of all variants, then without each fold of contigs
    fold_of: dict[int, int]  # a contig's place in `spectra`; 0 for any that is not listed
    n_variants: int

    @classmethod
    def unrelated(cls, n_samples: int) -> Self:
        return cls((Spectrum.unrelated(n_samples),), {}, 0)

    def folds(self, contig: Ints) -> Ints:
        codes, index = np.unique(contig, return_inverse=True)
        return np.array([self.fold_of.get(code, 0) for code in codes.tolist()], np.int64)[index]


def evenly(flags: Flags, most: int) -> Ints:
    """Up to `most` of the flagged rows, evenly spaced."""
    rows = np.flatnonzero(flags)
    return rows if len(rows) <= most else rows[np.arange(most) * len(rows) // most]


def dense_kinship(genotypes: PackedGenotypes, contig: Ints, basis: Floats) -> Kinship:
    """Unplaced variants (a negative `contig`) are never left out."""
    fold_of = _assign_folds(contig)
    fold = np.array([fold_of.get(code, 0) for code in contig.tolist()])

    def share_of(number: int) -> Floats:
        return _cross_products(genotypes.take_variants(fold == number)) / np.float32(len(fold))

    with track("Modelling relatedness", 2 * (fold.max() + 1)) as advance:
        shares = []
        for share in thread_map(share_of, range(fold.max() + 1)):
            shares.append(share)
            advance(1)
        whole = sum(shares[1:], shares[0])
        shares[0] = np.zeros((1, 1), np.float32)  # the first spectrum leaves nothing out
        spectra = []
        # Each share is let go as its spectrum arrives, so that memory is not doubled.
        without = (whole - shares.pop(0) for _ in range(len(shares)))
        for spectrum in thread_map(lambda matrix: Spectrum.of_matrix(matrix, basis), without):
            spectra.append(spectrum)
            advance(1)
    return Kinship(tuple(spectra), fold_of, genotypes.n_variants)


def family_kinship(genotypes: PackedGenotypes, basis: Floats) -> Kinship:
    """`basis` must hold the axes of ancestry, or a whole population would be one family."""
    family = _find_families(genotypes, basis)
    order = np.argsort(family, kind="stable")
    families = np.split(order, np.flatnonzero(np.diff(family[order])) + 1)
    related = [members for members in families if len(members) > 1]
    alone = np.flatnonzero(np.bincount(family)[family] == 1)
    log.info(
        f"{len(family) - len(alone):,} samples have close relatives, in {len(related):,} families"
    )
    coding = standardised_coding(genotypes).astype(np.float32)
    loadings = multiply(genotypes, coding, basis.astype(np.float32))

    def decompose(pack: list[Ints]) -> list[tuple[Floats, Floats]]:
        samples = np.concatenate(pack)
        chosen, known = genotypes.take_samples(samples), basis[samples].astype(np.float32)
        blocks = [np.zeros((len(members), len(members))) for members in pack]
        ends = np.cumsum([len(members) for members in pack])
        for rows in spans(genotypes.n_variants, _VALUES_AT_ONCE // len(samples)):
            values = expand(chosen.take_variants(rows), coding[rows]).T - known @ loadings[rows].T
            for block, part in zip(blocks, np.split(values, ends[:-1]), strict=True):
                block += part @ part.T
        return [np.linalg.eigh(block) for block in blocks]

    pieces = [piece for pack in thread_map(decompose, _packs(related)) for piece in pack]
    values = np.concatenate([[], *(np.maximum(values, 0) for values, _ in pieces)])
    values = np.append(values / (values.mean() if pieces else 1), np.ones(len(alone)))
    blocks = [*(vectors.T for _, vectors in pieces), sparse.eye_array(len(alone))]
    by_family = sparse.csc_array(sparse.block_diag(blocks))
    vectors = sparse.csr_array(by_family[:, np.argsort(np.concatenate([*related, alone]))])
    return Kinship((Spectrum(values, vectors),), {}, genotypes.n_variants)


def _assign_folds(contig: Ints) -> dict[int, int]:
    """Folds count from 1. There are none where a single contig would leave nothing."""
    codes, sizes = np.unique(contig[contig >= 0], return_counts=True)
    if len(codes) < 2:
        return {}
    loads, fold_of = np.zeros(min(len(codes), MOST_FOLDS)), {}
    for place in np.argsort(-sizes, kind="stable"):
        fold_of[int(codes[place])] = int(loads.argmin()) + 1
        loads[loads.argmin()] += sizes[place]
    return fold_of


def _cross_products(genotypes: PackedGenotypes) -> Floats:
    total = np.zeros((genotypes.n_samples, genotypes.n_samples), np.float32)
    for rows in spans(genotypes.n_variants, max(512, _VALUES_AT_ONCE // genotypes.n_samples)):
        block = genotypes.take_variants(rows)
        values = expand(block, standardised_coding(block).astype(np.float32))
        total += values.T @ values
    return total


def _find_families(genotypes: PackedGenotypes, basis: Floats) -> Ints:
    """Number each sample's family. The closest pairs are joined first, while there is room."""
    n_samples = genotypes.n_samples
    profiles = _profiles(genotypes, basis)
    blocks = spans(n_samples, _SAMPLES_AT_ONCE)
    noise = np.median(np.abs(profiles[:256] @ profiles[-256:].T)) / 0.6745
    least = max(_LEAST_RELATIONSHIP, _LEAST_SCORE * noise)

    def relatives_of(rows: slice) -> tuple[Ints, Ints, Floats]:
        found = []
        for others in blocks[: blocks.index(rows) + 1]:
            closeness = profiles[rows] @ profiles[others].T
            one, other = np.nonzero(closeness > least)
            closest = np.argsort(-closeness[one, other], kind="stable")
            one, other = (
                side[closest[: _MOST_RELATIVES * len(closeness)]] for side in (one, other)
            )
            found.append((one + rows.start, other + others.start, closeness[one, other]))
        one, other, closeness = map(np.concatenate, zip(*found, strict=True))
        return one, other, closeness

    found = []
    with track("Finding relatives", len(blocks) * (len(blocks) + 1) // 2) as advance:
        for pairs in thread_map(relatives_of, blocks):
            found.append(pairs)
            advance(len(found))
    one, other, closeness = map(np.concatenate, zip(*found, strict=True))
    order = np.argsort(-closeness, kind="stable")
    return _join(n_samples, one[order], other[order])


def _profiles(genotypes: PackedGenotypes, basis: Floats) -> Floats:
    """Each sample's adjusted calls at a few variants, as a unit vector."""
    few = genotypes.take_variants(evenly(np.ones(genotypes.n_variants, bool), SEARCH_VARIANTS))
    known = basis.astype(np.float32)
    profiles = np.empty((few.n_samples, few.n_variants), np.float32)
    for rows in spans(few.n_variants, max(1, _VALUES_AT_ONCE // few.n_samples)):
        block = few.take_variants(rows)
        values = expand(block, standardised_coding(block).astype(np.float32)).T
        profiles[:, rows] = values - known @ (known.T @ values)
    profiles /= np.sqrt(np.einsum("sv,sv->s", profiles, profiles) + 1e-12)[:, None]
    return profiles


def _join(n_samples: int, one: Ints, other: Ints) -> Ints:
    from scipy.cluster.hierarchy import DisjointSet  # slow to import, and seldom needed

    families, n_cut = DisjointSet(range(n_samples)), 0
    for a, b in zip(one.tolist(), other.tolist(), strict=True):
        if families.subset_size(a) + families.subset_size(b) <= LARGEST_FAMILY:
            families.merge(a, b)
        elif not families.connected(a, b):
            n_cut += 1
    if n_cut:
        log.warning(
            f"The pedigree is too large to be modelled whole, so {n_cut:,} of its looser ties are "
            "ignored and the p-values may be too small. A cohort or --group of up to "
            f"{MOST_DENSE:,} samples is modelled exactly"
        )
    return np.array([families[sample] for sample in range(n_samples)])


def _packs(families: Sequence[Ints]) -> list[list[Ints]]:
    ends = np.cumsum([len(members) for members in families]) // _SAMPLES_AT_ONCE
    packs: dict[int, list[Ints]] = {}
    for members, number in zip(families, ends.tolist(), strict=True):
        packs.setdefault(number, []).append(members)
    return list(packs.values())
