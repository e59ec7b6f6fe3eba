"""Tests of each variant on its own, against all traits at once."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from mrfgwas.association.background import Background
from mrfgwas.association.codings import ADDITIVE, CODINGS, class_shares
from mrfgwas.association.null_model import Fit
from mrfgwas.association.saddlepoint import guard_level
from mrfgwas.association.scanner import BLOCK, Scanner
from mrfgwas.compute.arrays import Floats, Ints
from mrfgwas.compute.parallel import spans, thread_map
from mrfgwas.compute.progress import track
from mrfgwas.genotypes.matrix import PackedGenotypes


@dataclass(frozen=True)
class Associations:
    """One entry a variant, NaN where no test was made."""

    r2: Floats  # the dosage's squared correlation with the traits, under the null model
    p_additive: Floats  # guarded
    p_nonadditive: Floats  # the best of three classes, guarded and corrected for the three


def associate(genotypes: PackedGenotypes, contig: Ints, background: Background) -> Associations:
    """Test every variant under its contig's model. A missing call counts as the variant's mean."""
    level = guard_level(genotypes.n_variants)

    def test(scanner: Scanner, block: PackedGenotypes) -> Floats:
        r2, p_additive = additive_tests(scanner, block, level, fits := scanner.by_model(block))
        return np.stack([r2, p_additive, _nonadditive_tests(scanner, block, level, fits)])

    return Associations(*over_genome(test, 3, genotypes, contig, background, "Testing variants"))


def classical_p(genotypes: PackedGenotypes, background: Background) -> Floats:
    """The unguarded additive test under a `background` without relatedness."""

    def test(scanner: Scanner, block: PackedGenotypes) -> Floats:
        return scanner.model.p_value(scanner.additive(block).r2)[None]

    contig = np.zeros(genotypes.n_variants, np.int64)
    return over_genome(test, 1, genotypes, contig, background, "Classical tests")[0]


def over_genome(
    test: Callable[[Scanner, PackedGenotypes], Floats],
    n_values: int,
    genotypes: PackedGenotypes,
    contig: Ints,
    background: Background,
    title: str,
) -> Floats:
    """Join the (n_values, n_variants) that `test` gives for each block of variants."""
    folds, values = background.kinship.folds(contig), np.empty((n_values, len(contig)))

    def test_rows(scanner: Scanner, rows: Ints) -> int:
        values[:, rows] = test(scanner, genotypes.take_variants(rows))
        return len(rows)

    with track(title, len(contig)) as advance:
        for fold in np.unique(folds).tolist():
            rows = np.flatnonzero(folds == fold)
            scanner = background.scanner(fold)
            blocks = (rows[span] for span in spans(len(rows), BLOCK))
            for done in thread_map(partial(test_rows, scanner), blocks):
                advance(done)
    return values


def additive_tests(
    scanner: Scanner, block: PackedGenotypes, level: float, fits: list[Fit] | None = None
) -> tuple[Floats, Floats]:
    """Each variant's r2, and its p-value, guarded below `level`."""
    fit = fits[ADDITIVE] if fits else scanner.additive(block)
    p = scanner.model.p_value(fit.r2)
    for row in np.flatnonzero(p < level).tolist():
        p[row] = scanner.model.p_value(scanner.guarded_r2(block, row, CODINGS[ADDITIVE], fit))
    return fit.r2, p


def _nonadditive_tests(
    scanner: Scanner, block: PackedGenotypes, level: float, fits: list[Fit]
) -> Floats:
    shares, p_value = class_shares(block.class_counts()), scanner.model.p_value
    r2 = np.stack([fit.r2 for fit in fits[1:]])
    # P-values are slow to work out, and most would be corrected to more than 1.
    needed = np.zeros(r2.shape, bool)
    for share in np.unique(shares):
        needed |= (shares == share) & (r2 > scanner.r2_at(share))
    by_class = np.where(np.isnan(r2), np.nan, 1.0)
    by_class[needed] = p_value(r2[needed]) / shares[needed]
    p = np.fmin.reduce(by_class)
    for row in np.flatnonzero(p < level).tolist():
        p[row] = 1.0
        for k in np.argsort(by_class[:, row]):
            if by_class[k, row] < p[row]:
                guarded = scanner.guarded_r2(block, row, CODINGS[1 + k], fits[1 + k])
                p[row] = min(p[row], p_value(guarded) / shares[k, row])
    return np.minimum(p, 1)
