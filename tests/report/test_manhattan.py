import numpy as np
import pandas as pd
import pytest

from mrfgwas.report.manhattan import _lay_out


@pytest.mark.parametrize("last", [("0", 0), ("1", 5_000_000)])
def test_variants_without_positions_are_spread_out(last):
    variants = pd.DataFrame([("0", 0)] * 4 + [last], columns=["CHROM", "POS"])
    x = _lay_out(variants.assign(ID=list("abcde"))).x
    assert (np.diff(x[:4]) > 0.1).all()
    assert 0 < x.min() < x.max() < 1
