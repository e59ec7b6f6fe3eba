"""Linkage disequilibrium: the squared correlation of hard calls, in samples called at both sites.

A variant is first laid out as two bit planes, 64 samples to a word. With calls coded -1, 0 and 1,
every sum that a correlation needs is then a count of bits. The sums are integers, so r2 is the
same to the last bit whichever allele is counted.
"""

import numpy as np

from mrfgwas.compute.arrays import Floats, Ints
from mrfgwas.compute.jit import inline_kernel, kernel
from mrfgwas.compute.simd import count_bits
from mrfgwas.genotypes.matrix import PackedGenotypes
from mrfgwas.genotypes.words import ALL_BITS, LOW_BITS, ONE, Words

ALIVE = -1  # in place of a proxy: the variant has not been pruned

_HOMOZYGOUS, _HIGH = range(2)  # planes; a high bit is two A1 alleles if homozygous, else missing
_CALLED, _SUM, _SQUARES = range(3)  # moments

# PLINK's allowance for rounding, without which an r2 of exactly the limit could count as above it.
_ROUNDING = 2.0**-44


def bit_planes(genotypes: PackedGenotypes, counts: Ints) -> tuple[Words, Ints]:
    """The planes (n_variants, 2, n_words) and, from the class counts, moments (n_variants, 3)."""
    words = genotypes.words
    planes = np.empty((len(words), 2, (words.shape[1] + 1) // 2), dtype=np.uint64)
    _split_planes(words, planes)
    none, one, two, _ = counts.T
    return planes, np.column_stack([none + one + two, two - none, two + none])


def squared_correlations(genotypes: PackedGenotypes, row: int, others: Ints) -> Floats:
    """r2 of one variant with each of `others`; 0 where either is constant in the shared samples."""
    chosen = genotypes.take_variants(np.append(row, others).astype(np.intp))
    planes, moments = bit_planes(chosen, chosen.class_counts())
    r2 = np.empty(len(others))
    _correlate_with_first(planes, moments, genotypes.n_samples, r2)
    return r2


@kernel
def _split_planes(words: Words, planes: Words) -> None:
    """Interleave each word with one from the row's second half. Sums ignore the sample order."""
    width = planes.shape[2]
    for variant in range(len(words)):
        row = words[variant]
        first_half, second_half = row[:width], row[width:]
        for index in range(width):
            first = first_half[index]
            second = second_half[index] if index < len(second_half) else ALL_BITS
            planes[variant, _HOMOZYGOUS, index] = ~(first & LOW_BITS | (second & LOW_BITS) << ONE)
            planes[variant, _HIGH, index] = first >> ONE & LOW_BITS | second & ~LOW_BITS


@inline_kernel
def _dot(planes: Words, a: int, b: int) -> int:
    both = opposite = 0
    for index in range(planes.shape[2]):
        homozygous = planes[a, _HOMOZYGOUS, index] & planes[b, _HOMOZYGOUS, index]
        both += count_bits(homozygous)
        opposite += count_bits(homozygous & (planes[a, _HIGH, index] ^ planes[b, _HIGH, index]))
    return both - 2 * opposite


@inline_kernel
def _shared_moments(
    planes: Words, moments: Ints, n_samples: int, a: int, b: int
) -> tuple[int, int, int]:
    """The count, sum and sum of squares of `a`, in the samples that are called at `b` too."""
    called, total, squares = moments[a, _CALLED], moments[a, _SUM], moments[a, _SQUARES]
    if moments[b, _CALLED] == n_samples:
        return called, total, squares
    zeros = ones = twos = 0
    for index in range(planes.shape[2]):
        missing = planes[b, _HIGH, index] & ~planes[b, _HOMOZYGOUS, index]
        homozygous, high = planes[a, _HOMOZYGOUS, index], planes[a, _HIGH, index]
        zeros += count_bits(missing & homozygous & ~high)
        ones += count_bits(missing & ~homozygous & ~high)
        twos += count_bits(missing & homozygous & high)
    return called - zeros - ones - twos, total + zeros - twos, squares - zeros - twos


@inline_kernel
def _largest_dot(n: int, sum_a: int, squares_a: int, sum_b: int, squares_b: int) -> int:
    """What the dot product would be with the calls of both variants sorted."""
    low_a, high_a = (squares_a - sum_a) >> 1, (squares_a + sum_a) >> 1
    low_b, high_b = (squares_b - sum_b) >> 1, (squares_b + sum_b) >> 1
    opposite = max(0, low_a + high_b - n) + max(0, high_a + low_b - n)
    return min(low_a, low_b) + min(high_a, high_b) - opposite


@inline_kernel
def _r2(planes: Words, moments: Ints, n_samples: int, a: int, b: int, floor: float) -> float:
    """r2, or 0 where the class counts alone show that it is not above `floor`.

    Only variants of similar frequency can be in strong LD, so pruning skips most dot products.
    """
    n, sum_a, squares_a = _shared_moments(planes, moments, n_samples, a, b)
    _, sum_b, squares_b = _shared_moments(planes, moments, n_samples, b, a)
    variances = float(n * squares_a - sum_a * sum_a) * float(n * squares_b - sum_b * sum_b)
    alike = n * _largest_dot(n, sum_a, squares_a, sum_b, squares_b) - sum_a * sum_b
    contrary = n * _largest_dot(n, sum_a, squares_a, -sum_b, squares_b) + sum_a * sum_b
    largest = float(max(alike, contrary))
    if largest * largest <= floor * variances:  # which holds too if either is constant
        return 0.0
    covariance = float(n * _dot(planes, a, b) - sum_a * sum_b)
    return covariance * covariance / variances


@kernel
def _correlate_with_first(planes: Words, moments: Ints, n_samples: int, out: Floats) -> None:
    for other in range(len(out)):
        out[other] = _r2(planes, moments, n_samples, 0, other + 1, 0.0)


@kernel
def prune_windows(
    planes: Words,
    moments: Ints,
    n_samples: int,
    maf: Floats,
    starts: Ints,
    stops: Ints,
    limit: float,
    resume: Ints,
    proxy: Ints,
) -> None:
    """Prune the windows in turn, in PLINK 1.9's order. `resume` and `proxy` are updated.

    Each living variant, from the left, meets the first living one to its right whose r2 is above
    the limit. The rarer of the two goes (on a tie, the later), and `proxy` records the other.
    Passes repeat until none goes. `resume` holds the first variant that each has yet to meet, so
    no pair is measured twice however much the windows overlap.
    """
    strictly_above = limit * (1 + _ROUNDING)
    living = np.empty(len(proxy), dtype=np.int64)  # the window's rows, less those known to be gone
    n_living = entered = 0
    for window in range(len(starts)):
        start, stop, pruned_any = starts[window], stops[window], True
        for row in range(entered, stop):
            living[n_living] = row
            n_living += 1
        entered = stop
        while pruned_any:
            n_living = _compact(living, n_living, start, proxy)
            pruned_any = False
            for place in range(n_living):
                left = living[place]
                if proxy[left] != ALIVE:
                    continue
                unmet = n_living
                while living[unmet - 1] >= resume[left]:  # ends at `left` at the latest
                    unmet -= 1
                for other in range(unmet, n_living):
                    right = living[other]
                    resume[left] = right + 1
                    if proxy[right] != ALIVE:
                        continue
                    if _r2(planes, moments, n_samples, left, right, limit) > strictly_above:
                        if maf[left] < maf[right]:
                            proxy[left] = right
                        else:
                            proxy[right] = left
                        pruned_any = True
                        break


@inline_kernel
def _compact(living: Ints, n_living: int, start: int, proxy: Ints) -> int:
    n_left = 0
    for place in range(n_living):
        row = living[n_left] = living[place]
        n_left += (row >= start) & (proxy[row] == ALIVE)
    return n_left
