"""From probabilities or dosages to calls and INFO: one rule for every format.

A decoder describes one variant in an `evidence` array of shape (4, n_samples). Its first three
rows hold the probabilities of 0, 1 and 2 copies of A1, all zero for a missing call; the last is 1
for a haploid sample, whose one allele counts twice.
"""

from typing import NamedTuple, Self, TypeAlias

import numpy as np

from mrfgwas.compute.arrays import Bytes, Flags, Floats, Ints
from mrfgwas.compute.jit import fast_kernel, inline_kernel, kernel
from mrfgwas.genotypes.matrix import MISSING

Share: TypeAlias = float | np.float32

# What a cell can hold, from the most to the least informative.
PROBABILITIES, HAPLOTYPE_DOSAGES, DOSAGE, HARD_CALL = range(4)
FORMAT_KEYS = ("GP", "HDS", "DS", "GT")

ROUNDING = 0.011  # how far above its bound a value written with two decimals may lie
_SLACK = 1e-6  # 0.9 must pass a threshold of 0.9 in single precision too
_HAPLOID = 3


class Decoded(NamedTuple):
    """What a decoder fills in for a batch of variants."""

    calls: Bytes  # (n_variants, n_chosen)
    info: Floats  # computed; NaN where there are only hard calls
    uncertain: Ints
    polyploid: Flags

    @classmethod
    def empty(cls, n_variants: int, n_chosen: int) -> Self:
        return cls(
            np.full((n_variants, n_chosen), MISSING, dtype=np.uint8),
            np.full(n_variants, np.nan),
            np.zeros(n_variants, dtype=np.int64),
            np.zeros(n_variants, dtype=np.bool_),
        )


@inline_kernel
def new_evidence(n_samples: int) -> Floats:
    return np.zeros((4, n_samples), dtype=np.float32)


@inline_kernel
def put(evidence: Floats, sample: int, p0: Share, p1: Share, p2: Share, haploid: bool) -> None:
    column = np.uint64(sample)
    evidence[0, column], evidence[1, column], evidence[2, column] = p0, p1, p2
    evidence[_HAPLOID, column] = haploid


@inline_kernel
def from_dosage(dosage: float) -> tuple[float, float, float]:
    """Share a dosage between the two nearest calls, so that its distance is its uncertainty."""
    return max(1 - dosage, 0.0), 1 - abs(1 - dosage), max(dosage - 1, 0.0)


@inline_kernel
def from_haplotypes(first: float, second: float) -> tuple[float, float, float]:
    """The two haplotypes are taken as independent, as Minimac takes them."""
    both = first * second
    return 1 - first - second + both, first + second - 2 * both, both


@inline_kernel
def is_share(value: float) -> bool:
    return 0 <= value <= 1 + ROUNDING


@inline_kernel
def interpret(
    kind: int, a: float, b: float, c: float, ploidy: int
) -> tuple[float, float, float, bool]:
    """Three probabilities and "is haploid" from a VCF field's values. NaN first if invalid.

    Values that the field lacks are NaN. `ploidy` is that of the sample's GT, or 0 without one.
    """
    if kind == PROBABILITIES:
        if is_share(a) and is_share(b) and is_share(c):
            return a, b, c, ploidy == 1
        if is_share(a) and is_share(b) and np.isnan(c) and ploidy < 2:
            return a, 0.0, b, True
    elif kind == HAPLOTYPE_DOSAGES and is_share(a) and is_share(b) and np.isnan(c):
        p0, p1, p2 = from_haplotypes(a, b)
        return p0, p1, p2, False
    elif kind == HAPLOTYPE_DOSAGES or ploidy == 1:
        if is_share(a) and np.isnan(b):
            return 1 - a, 0.0, a, True
    elif is_share(a / 2) and np.isnan(b):
        p0, p1, p2 = from_dosage(min(a, 2.0))
        return p0, p1, p2, False
    return np.nan, 0.0, 0.0, False


@kernel
def judge(
    evidence: Floats,
    columns: Ints,
    threshold: float,
    from_dosages: np.bool_,
    out: Decoded,
    row: int,
) -> None:
    """Fill one row of `out` for the samples in rising `columns`. This overwrites `evidence`."""
    if len(columns) < evidence.shape[1]:
        for kind in range(4):
            for sample in range(len(columns)):
                evidence[kind, sample] = evidence[kind, np.uint64(columns[sample])]
    out.uncertain[row] = _call(evidence, np.float32(threshold - _SLACK), out.calls[row])
    out.info[row] = _score(evidence, len(columns), from_dosages)


@kernel
def _call(evidence: Floats, least: np.float32, calls: Bytes) -> int:
    """A tie is uncertain at any threshold: no choice would treat the two alleles alike."""
    n_uncertain = 0
    for sample in range(len(calls)):
        p0, p1, p2 = evidence[0, sample], evidence[1, sample], evidence[2, sample]
        is0 = (p0 > p1) & (p0 > p2) & (p0 >= least)
        is1 = (p1 > p0) & (p1 > p2) & (p1 >= least)
        is2 = (p2 > p0) & (p2 > p1) & (p2 >= least)
        calls[sample] = MISSING - 3 * is0 - 2 * is1 - is2
        n_uncertain += (p0 + p1 + p2 > 0) & ~(is0 | is1 | is2)
    return n_uncertain


@fast_kernel
def _score(evidence: Floats, n_samples: int, from_dosages: np.bool_) -> float:
    """IMPUTE's INFO (Marchini and Howie 2010) from probabilities, or MaCH's r2 from dosages."""
    n_called = n_haploid = total = squares = doubt = 0.0
    for sample in range(n_samples):
        p0, p1, p2 = evidence[0, sample], evidence[1, sample], evidence[2, sample]
        mass = p0 + p1 + p2
        called = np.float32(mass > 0)
        scale = called / (mass + (np.float32(1) - called))
        dosage = np.float64((p1 + p2 + p2) * scale)
        n_called += np.float64(called)
        n_haploid += called * evidence[_HAPLOID, sample]
        total += dosage
        squares += dosage * dosage
        doubt += (p1 * (p0 + p2) + np.float32(4) * p0 * p2) * scale * scale
    if not n_called:
        return np.nan
    frequency = total / (2 * n_called)
    expected = 2 * (n_called + n_haploid) * frequency * (1 - frequency)
    if doubt <= 0 or expected <= 0:
        return 1.0
    return (squares - total * total / n_called) / expected if from_dosages else 1 - doubt / expected


@kernel
def judge_dosages(dosages: Floats, threshold: float, out: Decoded) -> None:
    """Fill `out` from dosages of 0 to 2, of the same shape. A negative one is missing."""
    evidence, columns = new_evidence(dosages.shape[1]), np.arange(dosages.shape[1])
    for row in range(len(dosages)):
        for sample in range(len(columns)):
            p0, p1, p2 = from_dosage(dosages[row, sample])
            called = dosages[row, sample] >= 0
            put(evidence, sample, p0 * called, p1 * called, p2 * called, False)
        judge(evidence, columns, threshold, np.True_, out, row)
