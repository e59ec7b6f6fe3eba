"""Random choices inside kernels.

A draw is a hash of a key and a counter. There is no state, so a choice depends only on what it is
for, and a test can repeat the draws of any one node.
"""

import numpy as np

from mrfgwas import simd
from mrfgwas.arrays import Ints
from mrfgwas.jit import inline_kernel, kernel

ONE = np.uint64(1)


@inline_kernel
def draw(key: int, counter: int) -> int:
    """63 random bits, which can serve as a new key. This is the SplitMix64 generator."""
    bits = np.uint64(key) + np.uint64(counter + 1) * np.uint64(0x9E37_79B9_7F4A_7C15)
    bits = (bits ^ bits >> np.uint64(30)) * np.uint64(0xBF58_476D_1CE4_E5B9)
    bits = (bits ^ bits >> np.uint64(27)) * np.uint64(0x94D0_49BB_1331_11EB)
    return np.int64((bits ^ bits >> np.uint64(31)) >> ONE)  # type: ignore[return-value]


@inline_kernel
def draw_below(key: int, counter: int, limit: int) -> int:
    return int((draw(key, counter) >> 11) * 2.0**-52 * limit)


@inline_kernel
def bit(position: int) -> np.uint64:
    """The mask of a position within its word of a bit set."""
    return ONE << np.uint64(position & 63)


@inline_kernel
def drain_bits(words: Ints, out: Ints) -> None:
    """List the positions of the set bits in rising order, and clear them."""
    count = np.uint64(0)
    for index in range(len(words)):
        word = words[index]
        words[index] = 0
        while word:
            out[count] = 64 * index + simd.lowest_bit(word)
            count += ONE
            word &= word - ONE


@kernel
def draw_subset(key: int, population: int, marks: Ints, out: Ints) -> None:
    """Fill `out` with a uniform subset of `range(population)`, rising, by Floyd's method.

    `marks` is a clear bit set over the population, and is left clear.
    """
    for newest in range(population - len(out), population):
        drawn = draw_below(key, newest, newest + 1)
        taken = marks[np.uint64(drawn >> 6)] >> np.uint64(drawn & 63) & ONE
        chosen = drawn + (newest - drawn) * np.int64(taken)  # a branch here would be a coin toss
        marks[np.uint64(chosen >> 6)] |= bit(chosen)
    drain_bits(marks, out)


@kernel
def draw_permutation(key: int, out: Ints) -> None:
    """A uniform permutation other than the identity, as the paper asks, if there is one."""
    attempt = 0
    while True:
        moved = len(out) < 2
        for index in range(len(out)):
            other = np.uint64(draw_below(key, attempt * len(out) + index, index + 1))
            out[index] = out[other]
            out[other] = index
            moved |= other != np.uint64(index)
        if moved:
            return
        attempt += 1
