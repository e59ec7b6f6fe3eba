"""The additive test as summary statistics give it, with a logarithm that has no upper limit."""

import numpy as np
from scipy import special

from mrfgwas.association.codings import DOSAGE
from mrfgwas.association.f_test import SMALLEST_P
from mrfgwas.association.scanner import Scanner
from mrfgwas.association.single import additive_tests
from mrfgwas.compute.arrays import Floats
from mrfgwas.genotypes.matrix import PackedGenotypes

_LEAST_UNEXPLAINED = 1e-15  # a perfect fit gets a finite logarithm
_SERIES_DECAY = 50  # the last term is about e to the minus this


def summary_tests(scanner: Scanner, block: PackedGenotypes, level: float) -> Floats:
    """P-values, guarded below `level`, and minus their logarithms: (2, n_variants)."""
    model, fit = scanner.model, scanner.additive(block)
    _, p = additive_tests(scanner, block, level, [fit])
    log10p = -np.log10(p)
    for row in np.flatnonzero(p <= SMALLEST_P).tolist():
        r2 = scanner.guarded_r2(block, row, DOSAGE, fit)
        log10p[row] = far_log10p(r2, model.n_directions, model.dof)
    return np.stack([p, log10p])


def far_log10p(r2: float, n_directions: int, dof: int) -> float:
    """Minus the logarithm of a tiny `f_test.p_value`, from the series in DLMF 8.17.8."""
    a, b = (dof - n_directions) / 2, n_directions / 2
    left = max(1 - float(r2), _LEAST_UNEXPLAINED)
    first_ratio = left * max((a + b) / (a + 1), 1)
    steps = np.arange(int(_SERIES_DECAY / -np.log(first_ratio)) + 1)
    series = 1 + np.cumprod(left * (a + b + steps) / (a + 1 + steps)).sum()
    log_p = a * np.log(left) + b * np.log1p(-left) - special.betaln(a, b) + np.log(series / a)
    return float(-log_p / np.log(10))
