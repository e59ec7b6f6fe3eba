"""A small simulated cohort with known answers: faces, and six SNPs that shape them."""

import logging
from pathlib import Path

import numpy as np
import pandas as pd

from mrfgwas.compute.arrays import Floats, Ints
from mrfgwas.compute.seeds import random_stream
from mrfgwas.formats.atomic import check_prefix, with_suffix
from mrfgwas.formats.claim import claimed
from mrfgwas.formats.genotypes import write_plink1
from mrfgwas.formats.shape_model import write_shape_models
from mrfgwas.formats.text.tsv import write_tsv
from mrfgwas.genes.builds import CONTIG_LENGTHS
from mrfgwas.genotypes.matrix import PackedGenotypes
from mrfgwas.pipeline import stages
from mrfgwas.pipeline.outputs import RUN_SUFFIXES
from mrfgwas.settings import ONE_GROUP, Settings
from mrfgwas.simulation.faces import procedural_face

log = logging.getLogger(__name__)

N_SAMPLES, N_VARIANTS = 1000, 10_000
BUILD = "GRCh37"

_PLANTED = {
    600: "additive",
    2300: "additive",
    3900: "recessive",
    5400: "hub",
    7100: "partner of the hub",
    8800: "partner of the hub",
}
_PLANTED_FREQUENCY = 0.35
_VARIANCE_EXPLAINED = 0.15  # by each planted effect, along one direction of the traits


def run_demo(out: Path) -> pd.DataFrame:
    """Return what the run made of each planted SNP, and any other that it called significant."""
    check_prefix(out, RUN_SUFFIXES)
    settings, planted = write_cohort(out)
    variants = stages.run(settings, command="demo").variants
    variants["PLANTED"] = variants["ID"].map(planted).fillna("no")
    shown = variants[(variants["PLANTED"] != "no") | variants["SIGNIFICANT"]]
    found = shown["SIGNIFICANT"][shown["PLANTED"] != "no"].sum()
    log.info(
        f"Found {found} of the {len(planted)} planted SNPs as significant, and "
        f"{shown['SIGNIFICANT'].sum() - found} of the other {len(variants) - len(planted):,}."
    )
    return shown[["ID", "PLANTED", "RANK", "PVIM", "P_CCA", "P_FWER", "SIGNIFICANT"]]


def write_cohort(out: Path) -> tuple[Settings, dict[str, str]]:
    """Write PREFIX.cohort.*; return the settings that analyse it, and each planted SNP's effect."""
    rng, face = random_stream(1, "demo"), procedural_face()
    frequency = rng.uniform(0.05, 0.5, (N_VARIANTS, 1))
    frequency[list(_PLANTED)] = _PLANTED_FREQUENCY
    calls = rng.binomial(2, frequency, (N_VARIANTS, N_SAMPLES)).astype(np.uint8)
    scores = _traits(calls, len(face.names), rng) * np.sqrt(face.variances)

    ids = [f"person{number}" for number in range(1, N_SAMPLES + 1)]
    samples, variants = pd.DataFrame({"FID": ids, "IID": ids}), _variants()
    cohort = with_suffix(out, "cohort")
    pheno, shape_model = with_suffix(cohort, "pcs.tsv"), with_suffix(cohort, "shape.npz")
    with claimed(out, "demo", ()) as claim, claim.publishing() as destination:
        write_plink1(destination("cohort"), samples, variants, PackedGenotypes.from_calls(calls))
        table = samples.join(pd.DataFrame(scores, columns=face.names))
        write_tsv(table, destination("cohort.pcs.tsv"))
        write_shape_models(destination("cohort.shape.npz"), {ONE_GROUP: face})
    log.info(f"Simulated {N_SAMPLES:,} faces and {N_VARIANTS:,} SNPs in {cohort}.*")

    settings = Settings(bfile=(cohort,), pheno=pheno, genes=BUILD, shape_model=shape_model, out=out)
    return settings, {variants["ID"][row]: effect for row, effect in _PLANTED.items()}


def _traits(calls: Ints, n_traits: int, rng: np.random.Generator) -> Floats:
    def standard(values: np.ndarray) -> Floats:
        return (values - values.mean()) / values.std()

    hub = next(calls[row] for row, effect in _PLANTED.items() if effect == "hub")
    traits = rng.standard_normal((N_SAMPLES, n_traits))
    for row, effect in _PLANTED.items():
        predictor = calls[row]
        if effect == "recessive":
            predictor = calls[row] == 2
        elif effect == "partner of the hub":  # no effect of its own: it cancels over the hub
            predictor = standard(calls[row] > 0) * standard(hub > 0)
        direction = rng.standard_normal(n_traits)
        direction *= np.sqrt(_VARIANCE_EXPLAINED) / np.linalg.norm(direction)
        traits += np.outer(standard(predictor), direction)
    return traits


def _variants() -> pd.DataFrame:
    """Evenly spaced along the human autosomes."""
    lengths = np.array([CONTIG_LENGTHS[BUILD][str(number)] for number in range(1, 23)])
    ends = np.cumsum(lengths)
    places = ((np.arange(N_VARIANTS) + 0.5) * ends[-1] / N_VARIANTS).astype(np.int64)
    contig = np.searchsorted(ends, places)
    return pd.DataFrame(
        {
            "CHROM": (contig + 1).astype(str),
            "POS": places - (ends - lengths)[contig],
            "ID": [f"snp{number}" for number in range(1, N_VARIANTS + 1)],
            "A1": "A",
            "A2": "G",
        }
    )
