from io import StringIO

import pandas as pd
import pytest

from tests.formats.genotypes.support import flags, read_all


@pytest.fixture
def qc(cli, tmp_path):
    """Run `qc`. The result also has the counts, and the variants kept with their calls."""

    def run_qc(options, *more, code=0):
        result = cli("qc", *flags(options), *more, "--out", tmp_path / "qc", code=code)
        if not code:
            counts = pd.read_csv(StringIO(result.stdout), sep="\t", index_col="STEP").VARIANTS
            result.counts = counts[counts > 0].to_dict()
            result.samples, result.variants, result.calls = read_all(bfile=tmp_path / "qc")
        return result

    return run_qc
