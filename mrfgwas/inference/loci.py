"""Group hits into loci, so that one signal in a stretch of LD is reported as one."""

import numpy as np

from mrfgwas.compute.arrays import Ints
from mrfgwas.genotypes.columns import along_genome
from mrfgwas.genotypes.ld import squared_correlations
from mrfgwas.genotypes.matrix import PackedGenotypes


def clump(
    genotypes: PackedGenotypes, chrom: Ints, pos: Ints, order: Ints, r2: float, kb: float
) -> Ints:
    """For each variant in `order` (rows, best first), the row of its locus's lead.

    The best variant without a locus leads a new one. It takes in the others without a locus that
    lie within `kb` and have at least `r2` with it. `chrom` holds a code for each row's contig.
    An unplaced variant (a negative code, or position 0) is a locus of its own.
    """
    rows = np.asarray(order, dtype=np.int64)
    contig, position = chrom[rows], pos[rows]
    placed = (contig >= 0) & (position > 0)
    lead = np.where(placed, -1, rows)

    reach = min(int(1000 * kb), int(position.max(initial=0)))
    place = along_genome(contig, position, reach)
    by_place = np.argsort(place, kind="stable")
    first = np.searchsorted(place[by_place], place - reach, side="left")
    last = np.searchsorted(place[by_place], place + reach, side="right")

    for rank, row in enumerate(rows):
        if lead[rank] >= 0:
            continue
        lead[rank] = row
        near = by_place[first[rank] : last[rank]]
        near = near[lead[near] < 0]
        if len(near):
            lead[near[squared_correlations(genotypes, row, rows[near]) >= r2]] = row
    return lead
