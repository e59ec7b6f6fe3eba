import numpy as np
import pytest

from mrfgwas.inference.diagnostics import check_depth_of_cut
from mrfgwas.inference.max_ratio import select


@pytest.mark.parametrize(("top_fraction", "warns"), [(0.05, True), (0.001, False)])
def test_a_cut_that_takes_every_positive_score_gets_a_warning(caplog, top_fraction, warns):
    pvim = np.zeros(100_000)
    pvim[:2000] = np.random.default_rng(0).normal(size=2000)
    check_depth_of_cut(pvim, select(pvim, top_fraction))
    assert ("took all" in caplog.text) == warns
