import numpy as np
import pandas as pd
import pytest
from bed_reader import to_bed

N_SAMPLES, N_VARIANTS = 60, 12


class Study:
    """A small cohort in the working folder. `rs3` moves the traits."""

    def __init__(self, cli):
        self.cli = cli
        random = np.random.default_rng(1)
        self.calls = random.binomial(2, 0.4, (N_SAMPLES, N_VARIANTS)).astype(float)
        self.ids = [f"s{n}" for n in range(N_SAMPLES)]
        traits = random.normal(size=(N_SAMPLES, 2)) + 2 * self.calls[:, [3]]
        self.traits = pd.DataFrame(traits.round(4), columns=["height", "width"])
        self.write_genotypes()
        self.write_table(self.table())

    def write_genotypes(self, **changes):
        properties = {
            "fid": self.ids,
            "iid": self.ids,
            "sex": [1, 2] * (N_SAMPLES // 2),
            "chromosome": ["1"] * N_VARIANTS,
            "sid": [f"rs{n}" for n in range(N_VARIANTS)],
            "bp_position": range(1000, 1000 * N_VARIANTS + 1, 1000),
            "allele_1": ["A"] * N_VARIANTS,
            "allele_2": ["G"] * N_VARIANTS,
        }
        to_bed("g.bed", self.calls, properties=properties | changes, num_threads=1)

    def table(self, **changes):
        return pd.DataFrame({"FID": self.ids, "IID": self.ids, **self.traits, **changes})

    def write_table(self, frame, name="traits.txt", **options):
        frame.to_csv(name, **{"sep": "\t", "index": False, "na_rep": "NA"} | options)

    def run(self, *options, code=0):
        """Return the messages."""
        inputs = "--bfile", "g", "--pheno", "traits.txt"
        quick = "--trees", 20, "--threads", 1, "--out", "out"
        return self.cli("run", *inputs, *quick, *options, code=code).stderr

    def read(self, name="variants.tsv"):
        return pd.read_csv(f"out.{name}", sep="\t", dtype=str, keep_default_na=False)

    def dropped(self):
        return dict(self.read("excluded-samples.tsv")[["IID", "REASON"]].to_numpy())


@pytest.fixture
def study(cli, tmp_path, monkeypatch, no_figures):
    monkeypatch.chdir(tmp_path)
    return Study(cli)
