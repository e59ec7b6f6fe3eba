"""Kernels that read the samples' cells of VCF and gen lines.

Each returns the row and the sample at which it met a fault, or (-1, -1).
"""

import numpy as np

from mrfgwas.compute.arrays import Bytes, Flags, Floats, Ints
from mrfgwas.compute.jit import inline_kernel, kernel
from mrfgwas.formats.genotypes.calling import (
    HARD_CALL,
    PROBABILITIES,
    Decoded,
    from_dosage,
    interpret,
    is_share,
    judge,
    new_evidence,
    put,
)
from mrfgwas.formats.text.scan import (
    BAR,
    COLON,
    COMMA,
    POINT,
    SLASH,
    SPACE,
    TAB,
    ZERO,
    bare,
    byte_at,
    read_number,
)
from mrfgwas.genotypes.matrix import MISSING

_INVALID = 4  # in place of a call
_SMALL_N, _SMALL_A = b"na"  # "| 32" makes a capital letter small


@kernel
def read_vcf_cells(
    text: Bytes,
    starts: Ints,
    ends: Ints,
    places: Ints,
    skipped: Flags,
    n_samples: int,
    columns: Ints,
    threshold: float,
    out: Decoded,
) -> tuple[int, int]:
    """`places` gives, for each line, the place in FORMAT of each of `FORMAT_KEYS`, or -1."""
    evidence, calls = new_evidence(n_samples), np.empty(n_samples, dtype=np.uint8)
    for row in range(len(starts)):
        start, end, place = starts[row], ends[row], places[row]
        if skipped[row]:
            fault, ploidy = _count_cells(text, start, end, n_samples), 0
        elif max(place[0], place[1], place[2]) < 0:
            fault, ploidy = _read_hard_calls(bare(text), start, end, place[HARD_CALL], calls)
            for sample in range(len(columns)):
                out.calls[row, sample] = calls[np.uint64(columns[sample])]
        else:
            fault, ploidy = _read_imputed(bare(text), start, end, place, evidence)
            judge(evidence, columns, threshold, place[PROBABILITIES] < 0, out, row)
        if fault >= 0:
            return row, fault
        out.polyploid[row] = ploidy > 2
    return -1, -1


@kernel
def _count_cells(text: Bytes, at: int, end: int, n_samples: int) -> int:
    n_cells = 1
    for place in range(at, end):
        n_cells += byte_at(text, place) == TAB
    return -1 if n_cells == n_samples else min(n_cells, n_samples - 1)


@kernel
def _read_hard_calls(text: Bytes, at: int, end: int, place: int, calls: Bytes) -> tuple[int, int]:
    """Return the sample at fault or -1, and the largest ploidy."""
    most = 0
    for sample in range(len(calls)):
        if at >= end:
            return sample, most
        call, ploidy, at = _read_call(text, _find_field(text, at, place))
        if call == _INVALID:
            return sample, most
        calls[sample], most = call, max(most, ploidy)
        at = _cell_end(text, at) + 1
    return -1 if at > end else len(calls) - 1, most


@kernel
def _read_imputed(
    text: Bytes, at: int, end: int, places: Ints, evidence: Floats
) -> tuple[int, int]:
    """As `_read_hard_calls`. Each cell gives the most informative field that it has."""
    n_samples, most = evidence.shape[1], 0
    for sample in range(n_samples):
        if at >= end:
            return sample, most
        call, ploidy, stop = MISSING, 0, at
        if places[HARD_CALL] >= 0:
            call, ploidy, stop = _read_call(text, _find_field(text, at, places[HARD_CALL]))
        p0, p1, p2 = from_dosage(float(call)) if call < MISSING else (0.0, 0.0, 0.0)
        haploid = ploidy == 1
        for kind in range(HARD_CALL):
            if places[kind] < 0 or ploidy > 2:
                continue
            a, b, c, stop = _read_values(text, _find_field(text, at, places[kind]))
            if not _ends_field(byte_at(text, stop)):
                return sample, most
            if not np.isnan(a):
                p0, p1, p2, haploid = interpret(kind, a, b, c, ploidy)
                break
        if call == _INVALID or np.isnan(p0):
            return sample, most
        put(evidence, sample, p0, p1, p2, haploid)
        at, most = _cell_end(text, stop) + 1, max(most, ploidy)
    return -1 if at > end else n_samples - 1, most


@inline_kernel
def _ends_field(byte: int) -> bool:
    return byte <= SPACE or byte == COLON


@inline_kernel
def _cell_end(text: Bytes, at: int) -> int:
    while byte_at(text, at) >= SPACE:  # a text field may hold spaces
        at += 1
    return at


@inline_kernel
def _find_field(text: Bytes, at: int, place: int) -> int:
    """The start of a cell's field, or the cell's end if the last fields are left off."""
    while place and byte_at(text, at) >= SPACE:
        place -= byte_at(text, at) == COLON
        at += 1
    return at


@inline_kernel
def _read_call(text: Bytes, at: int) -> tuple[int, int, int]:
    """The call, its ploidy and its end. Half a call is missing; a lone "." has no ploidy."""
    if byte_at(text, at) == BAR or byte_at(text, at) == SLASH:  # VCF 4.4 may lead with the phase
        at += 1
    if _ends_field(byte_at(text, at)):
        return MISSING, 0, at
    total = ploidy = n_unknown = 0
    while True:
        allele = byte_at(text, at)
        if allele | 1 != ZERO + 1 and allele != POINT:
            return _INVALID, 0, at
        total, ploidy, n_unknown = total + (allele & 1), ploidy + 1, n_unknown + (allele == POINT)
        after = byte_at(text, at + 1)
        if after != BAR and after != SLASH:
            break
        at += 2
    if not _ends_field(after):
        return _INVALID, 0, at
    if n_unknown or ploidy > 2:
        return MISSING, ploidy if ploidy > 1 else 0, at + 1
    return total * (3 - ploidy), ploidy, at + 1


@inline_kernel
def _read_values(text: Bytes, at: int) -> tuple[float, float, float, int]:
    """Up to three values, NaN for those that are absent, and where they end."""
    a, at = _read_value(text, at)
    b = c = np.nan
    if byte_at(text, at) == COMMA:
        b, at = _read_value(text, at + 1)
        if byte_at(text, at) == COMMA:
            c, at = _read_value(text, at + 1)
    return a, b, c, at


@inline_kernel
def _read_value(text: Bytes, at: int) -> tuple[float, int]:
    """A number, or NaN for ".", "NA" and "nan"."""
    value, stop = read_number(text, at)
    if stop == at:
        if byte_at(text, at) == POINT:
            stop += 1
        elif byte_at(text, at) | 32 == _SMALL_N and byte_at(text, at + 1) | 32 == _SMALL_A:
            stop += 3 if byte_at(text, at + 2) | 32 == _SMALL_N else 2
    return value, stop


@kernel
def read_gen_cells(
    text: Bytes,
    starts: Ints,
    ends: Ints,
    n_samples: int,
    columns: Ints,
    threshold: float,
    out: Decoded,
) -> tuple[int, int]:
    """Each line holds, from its start, three probabilities a sample."""
    evidence = new_evidence(n_samples)
    for row in range(len(starts)):
        at, end = starts[row], ends[row]
        for sample in range(n_samples):
            p0, at = _read_probability(bare(text), at, end)
            p1, at = _read_probability(bare(text), at, end)
            p2, at = _read_probability(bare(text), at, end)
            if np.isnan(p0 + p1 + p2):
                return row, sample
            put(evidence, sample, p0, p1, p2, False)
        if at != end:
            return row, n_samples - 1
        judge(evidence, columns, threshold, np.False_, out, row)
    return -1, -1


@inline_kernel
def _read_probability(text: Bytes, at: int, end: int) -> tuple[float, int]:
    """The next field: 0 where it says that there is no value, NaN where it is invalid."""
    if at >= end:
        return np.nan, at
    while byte_at(text, at) <= SPACE:
        at += 1
    value, at = _read_value(text, at)
    if byte_at(text, at) > SPACE:
        return np.nan, at
    return value if is_share(value) else 0.0 if np.isnan(value) else np.nan, at
