"""Real genotypes after the default QC, and traits simulated on them."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

from benchmarks.cohorts import SHARED_DATA
from mrfgwas.analysis.steps import Dataset
from mrfgwas.compute.arrays import Flags, Floats, Ints
from mrfgwas.execution.store import make_key
from mrfgwas.formats.genotypes import open_genotypes
from mrfgwas.genotypes import kinship
from mrfgwas.genotypes.components import principal_components, standardised_coding
from mrfgwas.genotypes.genome import Genome, Stretch
from mrfgwas.genotypes.matrix import PackedGenotypes
from mrfgwas.genotypes.products import centred_coding, expand, multiply_transposed
from mrfgwas.qc.stream import run_qc
from mrfgwas.settings import Settings
from mrfgwas.traits.adjust import adjust_traits

FILESETS = {"mice": "mouse/mouse_hs", "rice": "rice/rice50k", "gough": "gough/g"}
X = 99  # its contig's code; an autosome has its number


class RealCohort:
    """Evenly spaced samples, and every `step`th of the variants that pruning keeps."""

    def __init__(
        self, name: str, n_samples: int = 1000, step: int = 1, chromosomes: str = ""
    ) -> None:
        settings = Settings(bfile=SHARED_DATA / FILESETS[name], chr=chromosomes or ())
        source, dropped = open_genotypes(settings), []
        samples = kinship.evenly(np.ones(len(source.samples), bool), n_samples)
        with tempfile.TemporaryDirectory() as scratch:
            (kept,) = run_qc(
                source,
                samples,
                {"all": np.arange(len(samples))},
                settings,
                Path(scratch) / "excluded",
                start_keeping=lambda _: lambda *block: dropped.append(block),
            ).values()
        rows = np.flatnonzero(kept.variants["POS"] > 0)[::step]
        variants, self.sex = kept.variants.take(rows), source.samples["SEX"].to_numpy()[samples]
        self.pruned_contig = _codes(np.concatenate([sites.chrom for sites, _ in dropped]))
        self.pruned = Stretch(
            len(rows) + np.arange(len(self.pruned_contig)),
            np.concatenate([sites.pos for sites, _ in dropped]),
            PackedGenotypes.concatenate([calls for _, calls in dropped]),
        )
        places = _codes(variants["CHROM"]), variants["POS"].to_numpy(np.int64)
        self.genome = Genome(kept.genotypes.take_variants(rows), *places, self._pruned_between)
        self.n_samples, self.is_odd = len(samples), (places[0] % 2 == 1) & (places[0] != X)

    @cached_property
    def pcs(self) -> Floats:
        return principal_components(self.genome.genotypes, 10, seed=1)

    def polygenic(
        self, heritability: Floats, rng: np.random.Generator, causal: Flags | None = None
    ) -> Floats:
        """Traits with these heritabilities along random directions, by default from odd contigs."""
        genotypes = self.genome.genotypes.take_variants(self.is_odd if causal is None else causal)
        effects = rng.normal(size=(genotypes.n_variants, len(heritability)))
        genetic = multiply_transposed(genotypes, standardised_coding(genotypes), effects)
        traits = genetic * np.sqrt(heritability / genetic.var(axis=0).mean())
        traits += rng.normal(size=traits.shape) * np.sqrt(1 - heritability)
        return traits @ np.linalg.qr(rng.normal(size=(len(heritability),) * 2)).Q

    def dataset(
        self, traits: Floats, rng: np.random.Generator, covariates: Floats | None = None
    ) -> Dataset:
        """The sex is not stated, so where there is an X it has to be inferred."""
        forced, seed = np.zeros(len(self.is_odd), bool), int(rng.integers(2**31))
        on_x = {"X": X} if X in self.genome.contig else {}
        unknown = np.zeros(self.n_samples, np.int64)
        return Dataset(self.genome, adjust_traits(traits, covariates), forced, seed, unknown, on_x)

    def _pruned_between(self, contig: int, low: int, high: int) -> Iterator[Stretch]:
        near = (self.pruned.position >= low) & (self.pruned.position <= high)
        yield self.pruned.take((self.pruned_contig == contig) & near)


def dosages(genotypes: PackedGenotypes) -> Floats:
    """Centred: (n_variants, n_samples)."""
    return expand(genotypes, centred_coding(genotypes.class_counts()))


def minor_frequency(genotypes: PackedGenotypes) -> Floats:
    counts = genotypes.class_counts()[:, :3]
    return counts @ [0, 0.5, 1] / counts.sum(axis=1)


@contextmanager
def kinship_reused() -> Iterator[None]:
    """The kinship does not depend on the traits, so cohorts on the same genotypes share one."""
    compute, held = kinship.dense_kinship, {}

    def reuse(*arguments: object) -> kinship.Kinship:
        if (key := make_key("kinship", arguments)) not in held:
            held.clear()
            held[key] = compute(*arguments)
        return held[key]

    with mock.patch.object(kinship, "dense_kinship", reuse):
        yield


def _codes(chrom: np.ndarray | pd.Series) -> Ints:
    return pd.to_numeric(pd.Series(chrom), errors="coerce").fillna(X).to_numpy(np.int64)
